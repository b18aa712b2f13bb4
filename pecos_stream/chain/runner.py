"""A chain that is ready to run."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, get_args

from ..errors import Cancelled, PecosError, blame, plain_memory_errors
from ..mrd.image import Image
from ..mrd.readout import Readout
from ..mrd.runs import ReadoutRun, singly
from ..recon.kernels.cores import stoppable
from .context import Context
from .executors.blas import one_blas_thread
from .gadget import Gadget, GadgetSettings
from .items import Frame
from .registry import find_gadget, gadget_names


@dataclass(frozen=True)
class Step:
    """A gadget with its settings."""

    name: str
    gadget: Gadget
    settings: GadgetSettings


@dataclass(frozen=True)
class Chain:
    """Gadgets whose types fit, from readouts to images. It holds no state, so scans can share it."""

    name: str
    description: str
    steps: tuple[Step, ...]

    def __post_init__(self) -> None:
        if not self.steps:
            raise PecosError('The chain names no gadget. List some, or start it with extends = "default".')
        links = [(f"'{step.name}'", step.gadget.takes, step.gadget.gives) for step in self.steps]
        ends = [("the scanner", Image, Readout), *links, ("the client", Image, Readout)]
        for (giver, _, gives), (taker, takes, _) in pairwise(ends):
            if not _fits(gives, takes):
                raise PecosError(
                    f"The gadgets do not fit: {giver} gives {type_name(gives)}, but {taker} takes {type_name(takes)}. "
                    + _cure(gives, takes)
                )

    @property
    def text(self) -> str:
        """A chain file that gives this chain, with nothing inherited and every override in it."""
        import tomli_w

        tables = [tomli_w.dumps({"description": self.description})] if self.description else []
        for step in self.steps:
            given = step.settings.model_dump(mode="json", exclude_unset=True)
            values = {key: "none" if value is None else value for key, value in given.items()}
            tables.append("[[gadget]]\n" + tomli_w.dumps({"name": step.name} | values))
        return "\n".join(tables)

    def run(self, readouts: Iterable[Readout | ReadoutRun], context: Context) -> Iterator[Image]:
        """Yield each image as soon as it is made. Closing the generator stops the work.

        `readouts` may be read from another thread. If that thread is waiting for a readout when the run ends, it
        goes once it gets one, or once `readouts` ends.
        """
        for assumption in context.header.assumptions:
            context.note(assumption)
        with one_blas_thread(), ExitStack() as stages, context.scope() as scoped:
            items: Iterator[Any] = _blaming("", _while_wanted(readouts, scoped))
            runs = True  # may be among the items
            for step in self.steps:
                if runs and not step.gadget.takes_runs:
                    items = singly(items)
                runs = step.gadget.takes_runs and step.gadget.gives is not Frame
                makes_frames = Frame in _kinds(step.gadget.gives) and Frame not in _kinds(step.gadget.takes)
                # Gadgets before it may have held a whole scan back, and now release it without reading any more.
                items = _start(step, _while_wanted(items, scoped) if makes_frames else items, scoped)
                stages.callback(_close, items)
                if makes_frames:
                    items = scoped.memory.admit(items, context.header)
                    stages.callback(_close, items)
            while True:
                with stoppable(scoped.check):  # not around the yield, where the caller's own code runs
                    image = next(items, None)
                if image is None:
                    return
                yield image
                del image


def _start(step: Step, items: Iterator[Any], context: Context) -> Iterator[Any]:
    try:
        return _blaming(step.name, step.gadget(items, step.settings, context))
    except Exception as error:  # a gadget that is no generator runs at once
        blame(error, step.name)
        raise


def _blaming(gadget: str, items: Iterator[Any]) -> Iterator[Any]:
    try:
        with plain_memory_errors():
            yield from items
    except (PecosError, Cancelled, GeneratorExit):
        raise
    except BaseException as error:
        blame(error, gadget)
        raise


def _while_wanted(readouts: Iterable[Any], context: Context) -> Iterator[Any]:
    for readout in readouts:
        context.check()
        yield readout
    context.check()


def _close(stage: Iterator[Any]) -> None:
    with suppress(ValueError):  # it is running in a feeder thread, which will unwind it
        getattr(stage, "close", lambda: None)()


def _kinds(annotation: Any) -> tuple[type, ...]:
    return get_args(annotation) or (annotation,)


def _fits(gives: Any, takes: Any) -> bool:
    return all(issubclass(kind, _kinds(takes)) for kind in _kinds(gives))


def type_name(annotation: Any) -> str:
    """What a gadget takes or gives, in words."""
    return " or ".join(kind.__name__ for kind in _kinds(annotation))


def _cure(gives: Any, takes: Any) -> str:
    """Name the gadgets on the shortest way from one type to the other."""
    gadgets = {}
    for name in gadget_names():
        with suppress(PecosError):
            gadgets[name] = find_gadget(name)
    ways: list[tuple[Any, list[str]]] = [(gives, [])]
    for kind, way in ways:  # breadth first: the list grows on the way
        if _fits(kind, takes):
            return f"Put {', then '.join(way)} between them."
        usable = {name: gadget.gives for name, gadget in gadgets.items() if _fits(kind, gadget.takes)}
        for reached in dict.fromkeys(usable.values()):
            if all(reached != seen for seen, _ in ways):
                ways.append((reached, [*way, " or ".join(f"'{name}'" for name in usable if usable[name] == reached)]))
    return "Change their order."
