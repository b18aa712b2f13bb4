"""The MRD v1 stream codec.

The `ismrmrd` package has one too, but it cannot read what real clients send (NULs, padding, queries), allocates
whatever a length claims, and takes several times as long over a readout.
"""

from .decoder import CHUNK_BYTES, CutOff, Decoder, read_messages
from .file import is_stream, open_stream_file
from .heads import (
    IMAGE_HEAD_BYTES,
    READOUT_HEAD_BYTES,
    check_fit,
    pack_attributes,
    pack_image_head,
    pack_readout_head,
    unpack_attributes,
    unpack_image_head,
    unpack_readout_head,
)
from .messages import (
    CLOSE,
    Control,
    Id,
    Message,
    encode_config_name,
    encode_config_text,
    encode_error,
    encode_header,
    encode_image,
    encode_query,
    encode_readout,
    encode_response,
    encode_text,
)

__all__ = [
    "CHUNK_BYTES",
    "CLOSE",
    "IMAGE_HEAD_BYTES",
    "READOUT_HEAD_BYTES",
    "Control",
    "CutOff",
    "Decoder",
    "Id",
    "Message",
    "check_fit",
    "encode_config_name",
    "encode_config_text",
    "encode_error",
    "encode_header",
    "encode_image",
    "encode_query",
    "encode_readout",
    "encode_response",
    "encode_text",
    "is_stream",
    "open_stream_file",
    "pack_attributes",
    "pack_image_head",
    "pack_readout_head",
    "read_messages",
    "unpack_attributes",
    "unpack_image_head",
    "unpack_readout_head",
]
