import subprocess
import sys
from collections.abc import Iterator

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from toy_gadgets import HEADER, readout

from pecos_stream import PecosError
from pecos_stream.chain import Catalog, Context, GadgetSettings, gadget

DOUBLE = 'extends = "double"\n'
GAIN = DOUBLE + '[[gadget]]\nname = "gain"\n'


def answer(chain):
    (image,) = chain.run(iter([readout(3)]), Context(HEADER))
    return image.data.item()


def listing(*names):
    return "".join(f'[[gadget]]\nname = "{name}"\n' for name in names)


@pytest.mark.parametrize("name", ["double", "double.xml", "double.XML", " double "])
def test_a_chain_is_found_by_name(toys, name):
    chain = Catalog([toys]).named(name)
    assert (chain.name, chain.description, answer(chain)) == ("double", "Twice the sum", 6)


def test_request_beats_operator_beats_file(toys):
    catalog = Catalog([toys], {"gain.factor": "5", "art.sweeps": 3})
    assert answer(catalog.named("double")) == 15
    assert answer(catalog.named("double", {"gain.factor": 7})) == 21
    assert answer(catalog.named("double")) == 15


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (DOUBLE, 6),
        (GAIN + "factor = 10", 30),
        (GAIN + "repeats = 2", 6),
        (GAIN + 'factor = 10\nbefore = "total"', 60),
        (DOUBLE + 'without = ["gain"]', 3),
        (DOUBLE + listing("negate") + 'after = "total"', -6),
    ],
)
def test_extending(toys, text, expected):
    catalog = Catalog([toys])
    assert answer(catalog.from_text(text)) == expected
    assert answer(catalog.named("double")) == 6


def test_a_folder_can_hide_and_extend_an_installed_chain(toys):
    (toys / "default.toml").write_text('extends = "tv"')
    (toys / "art.toml").write_text('extends = "art"\n[[gadget]]\nname = "art"\nsweeps = 3')
    mine, installed = Catalog([toys]), Catalog()
    assert mine.named("default").steps == mine.named("tv").steps == installed.named("tv").steps
    assert mine.named("art").steps == installed.named("art", {"art.sweeps": 3}).steps
    assert mine.named("fft").steps == installed.named("fft").steps


def test_an_edited_file_counts_from_the_next_scan(toys):
    catalog = Catalog([toys])
    assert answer(catalog.named("double")) == 6
    (toys / "double.toml").write_text(listing("total"))
    assert answer(catalog.named("double")) == 3


def test_chains_that_extend_each_other(toys):
    (toys / "a.toml").write_text('extends = "b"')
    (toys / "b.toml").write_text('extends = "a"')
    with pytest.raises(PecosError, match="'a' extends itself"):
        Catalog([toys]).named("a")


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("factor", " 1e-3", 1e-3),
        ("bits", "12", 12),
        ("enabled", "False", False),
        ("ceiling", "none", None),
        ("label", "12", "12"),
        ("label", 'a "b"\\\n\x7fé', 'a "b"\\\n\x7fé'),
        ("axes", "x", ("x",)),
        ("axes", "x, z", ("x", "z")),
        ("axes", '["y"]', ("y",)),
        ("axes", "", ()),
        ("taps", "[1, 2.5]", [1, 2.5]),
        ("taps", "1,2.5", [1, 2.5]),
    ],
)
def test_text_is_read_by_the_settings_type_and_survives_printing(toys, key, text, value):
    chain = Catalog([toys]).named("double", {f"gain.{key}": text})
    assert getattr(chain.steps[0].settings, key) == value
    assert Catalog().from_text(chain.text).steps == chain.steps


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (listing("gian", "total"), "no gadget 'gian'. Did you mean 'gain'"),
        (GAIN + "factr = 1", "no setting 'factr' in gadget 'gain'. Did you mean 'factor'"),
        (GAIN + 'mode = "liner"', "gain.mode cannot be 'liner'.*Did you mean 'linear'"),
        (GAIN + "repeats = 0", "gain.repeats cannot be 0: input should be greater than 0"),
        (GAIN + "repeats = true", "gain.repeats cannot be 'true'"),
        (GAIN + "factor = nan", "gain.factor cannot be nan"),
        (GAIN + 'factor = "inf"', "gain.factor cannot be inf"),
        (GAIN + 'factor = "0,5"', "gain.factor cannot be '0,5'"),
        (GAIN + 'mode = "none"', "do not go together: a factor needs mode linear"),
        (listing("gain", "negate"), "'gain' gives Readout, but 'negate' takes Image. Put 'total' between"),
        (listing("negate"), "the scanner gives Readout, but 'negate' takes Image"),
        (listing("gain"), "'gain' gives Readout, but the client takes Image"),
        (listing("total", "gain"), "Change their order"),
        (listing("locate", "finish"), "Put 'buffer', then 'art' or 'fft' between"),
        (listing("missing"), "'missing' .* cannot be imported"),
        (listing("undecorated"), "lacks the @gadget decorator"),
        ("", "names no gadget"),
        ('[[gadgets]]\nname = "total"', "Did you mean 'gadget'"),
        ('[gadget]\nname = "total"', "double brackets"),
        ("[[gadget]]\nfactor = 2", "gadget 1 name: Field required"),
        ("[[gadget]]\nname = total\n", "line 2.*name = total"),
        (GAIN + 'table = "C:\\Users\\map.npy"', "single quotes"),
        ('extends = "doubel"', "Did you mean 'double'"),
        (DOUBLE + 'without = ["gian"]', "Did you mean 'gain'"),
        (DOUBLE + listing("negate"), "Say where it goes"),
        (GAIN + 'before = "total"\nafter = "gain"', "not both"),
        (listing("total") + 'after = "gain"', "Name that chain with extends"),
        pytest.param(listing(*["gain"] * 65), "at most 64", id="many gadgets"),
        pytest.param("#" * 70000, "too long", id="long"),
        pytest.param("a" + ".a" * 30000 + "=1", "1000 dots", id="long key"),
        pytest.param("a=" + "[" * 30000, "nested too deeply|not valid TOML", id="deep"),
    ],
)
def test_a_wrong_chain_is_refused_at_load(toys, text, message):
    with pytest.raises(PecosError, match=message):
        Catalog([toys]).from_text(text)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"factor": 1}, "gadget.key"),
        ({"gian.factor": 1}, "Did you mean 'gain'"),
        ({"gain.factr": 1}, "Did you mean 'factor'"),
        ({"gain.repeats": "many"}, "gain.repeats cannot be 'many'"),
    ],
)
def test_a_wrong_override_is_refused(toys, overrides, message):
    with pytest.raises(PecosError, match=message):
        Catalog([toys], overrides)
    with pytest.raises(PecosError, match=message):
        Catalog([toys]).named("double", overrides)


def test_a_request_cannot_set_a_gadget_that_its_chain_lacks(toys):
    with pytest.raises(PecosError, match="no gadget 'art' in chain 'double'"):
        Catalog([toys]).named("double", {"art.sweeps": 1})


def test_a_client_cannot_name_a_chain_by_path(toys, monkeypatch):
    monkeypatch.chdir(toys)
    for name in (str(toys / "double.toml"), str(toys / "double"), "double.toml", "../chains/double", "toy_gadgets"):
        with pytest.raises(PecosError, match="There is no chain"):
            Catalog([toys]).named(name)
        with pytest.raises(PecosError, match="There is no chain"):
            Catalog([toys]).from_text(f"extends = '{name}'")
    with pytest.raises(PecosError, match="There is no gadget"):
        Catalog().from_text(listing("toy_gadgets:total"))


@pytest.mark.parametrize(
    ("key", "value"), [("table", "'a'"), ("calibration", "{files = ['a']}"), ("hook", "'math.pi'")]
)
def test_a_client_cannot_name_a_file_or_module_in_a_setting(toys, key, value):
    catalog = Catalog([toys])
    with pytest.raises(PecosError, match="remote client may not"):
        catalog.from_text(f"{GAIN}{key} = {value}")
    with pytest.raises(PecosError, match="remote client may not"):
        catalog.named("double", {f"gain.{key}": value})
    assert getattr(catalog.from_text(f"{GAIN}{key} = {value}", trusted=True).steps[0].settings, key)


def test_the_servers_paths_reach_a_clients_chain_and_start_at_their_source(toys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (toys / "mapped.toml").write_text(GAIN + "table = 'map.npy'")
    assert Catalog([toys]).from_text('extends = "mapped"').steps[0].settings.table == toys / "map.npy"
    assert Catalog([toys], {"gain.table": "b.npy"}).named("double").steps[0].settings.table == tmp_path / "b.npy"


def test_a_local_user_names_a_chain_or_a_file(toys, monkeypatch):
    monkeypatch.chdir(toys)
    (toys / "fft").write_text("a file that happens to bear a chain's name")
    assert answer(Catalog().load("double.toml")) == answer(Catalog().load(toys / "double.toml")) == 6
    assert Catalog().load("fft").name == Catalog().load("fft.xml").name == "fft"
    with pytest.raises(PecosError, match=r"absent\.toml cannot be read"):
        Catalog().load("absent.toml")
    with pytest.raises(PecosError, match=r"chain folder .*absent cannot be read"):
        Catalog(["absent"])


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "# 5 µs\n" + listing("gain") + "factor = 4\n" + listing("total"),
        '<?xml version="1.0" encoding="UTF-16"?>\n<configuration><!-- 5 µs --><stream>\n<gadget><name>gain</name>'
        '<property name="factor" value="4"/></gadget><gadget><name>total</name></gadget></stream></configuration>',
    ],
    ids=["toml", "xml"],
)
def test_files_as_editors_save_them(toys, text, encoding, newline):
    (toys / "saved.TOML").write_bytes(text.replace("\n", newline).encode(encoding))
    assert answer(Catalog([toys]).named("saved")) == 12


V1 = """<?xml version="1.0" encoding="UTF-8"?>
<gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron">
  <reader><slot>1008</slot><dll>gadgetron_mricore</dll><classname>AcquisitionReader</classname></reader>
  <gadget><name>First</name><dll>any</dll><classname>gain</classname>
    <property><name>factor</name><value> 2 </value></property></gadget>
  <gadget><name>Second</name><classname>gain</classname>
    <property><name>factor</name><value>factor@First</value></property></gadget>
  <gadget><name>Sum</name><classname>total</classname></gadget>
</gadgetronStreamConfiguration>"""
V2 = """<configuration><version>2</version><readers/><writers/><stream>
  <gadget><classname>gain</classname><property name="factor" value="4"/></gadget>
  <gadget><classname>total</classname></gadget>
</stream></configuration>\0"""


@pytest.mark.parametrize("text", [V1, V2], ids=["v1", "v2"])
def test_gadgetron_xml(toys, text):
    assert answer(Catalog().from_text(text)) == 12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (V1.replace(">total<", ">SimpleReconGadget<"), "'SimpleReconGadget'.*The gadgets are: .*art, buffer"),
        (V2.replace("<stream>", "<stream><external/>"), "only gadget elements"),
        (V2.replace('"factor"', '"table"'), "remote client may not"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + V2, "DOCTYPE"),
        (V2[:60], "not valid XML"),
        ("<ismrmrdHeader/>", "not 'ismrmrdHeader'"),
    ],
    ids=["theirs", "external", "path", "entity", "cut off", "root"],
)
def test_wrong_xml_is_refused(toys, text, message):
    with pytest.raises(PecosError, match=message):
        Catalog().from_text(text)


@settings(
    derandomize=True, max_examples=200, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(st.sampled_from([V1, V2, GAIN + "taps = [1, 2]\naxes = 'x,y'"]), st.integers(0, 600), st.text(max_size=4))
def test_a_damaged_chain_loads_or_is_refused_in_one_line(toys, text, at, damage):
    at %= len(text)
    try:
        outcome = Catalog([toys]).from_text(text[:at] + damage + text[at + 1 :]).steps[-1].name
    except PecosError as error:
        outcome = len(str(error).splitlines())
    assert outcome in ("total", 1)


def test_two_packages_cannot_share_a_gadgets_name(toys, install):
    install("rival", "[pecos_stream.gadgets]\ntotal = toy_gadgets:negate")
    with pytest.raises(PecosError, match="Rename or uninstall one"):
        Catalog([toys]).named("double")


def test_only_the_gadgets_of_a_chain_are_imported():
    script = """
import sys
from pecos_stream.chain import Catalog
assert "default" in Catalog().names() and not {"numba", "scipy", "finufft", "h5py"} & sys.modules.keys()
Catalog().from_text("".join(f'[[gadget]]\\nname = "{n}"\\n' for n in ("locate", "buffer", "fft", "finish")))
assert "pecos_gadgets.fft" in sys.modules and not {"pecos_gadgets.cic", "pecos_gadgets.preview"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_gadget_must_say_what_it_takes():
    class Named(GadgetSettings):
        name: str = ""

    def bare(items, settings): ...
    def untyped(items: Iterator[int], settings: dict) -> Iterator[int]: ...
    def named(items: Iterator[int], settings: Named) -> Iterator[int]: ...

    for function, message in ((bare, "Annotate"), (untyped, "GadgetSettings"), (named, "chain files use that key")):
        with pytest.raises(TypeError, match=message):
            gadget(function)
