"""The routes' OpenAPI descriptions. The options come from the library's one definition."""

from typing import Any

from starlette.responses import Response

from tailbite._hosting import Action, describe_options

from . import problems
from .wire import JSON, NPY

_Schema = dict[str, Any]

_CODE = {
    "type": "string",
    "description": 'A preset from /v1/codes, or octal generators such as "171,133".',
    "examples": ["wimax", "171,133"],
}
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_PROBLEM = {
    "type": "object",
    "required": ["type", "title", "status", "detail"],
    "properties": {
        "type": {"type": "string"},
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "detail": {"type": "string", "description": "The cause and the remedy."},
        "block": {"type": "integer", "description": "The block at fault, counted from 0."},
        "limit": {"type": "string", "description": "max_seconds, where fewer blocks would help."},
    },
}
_REFUSALS = {
    400: "The body is not JSON.",
    401: "The API key is missing or wrong.",
    408: "The body did not arrive in time.",
    413: "The body or the result is too large.",
    415: "The Content-Type is neither JSON nor .npy, or the body is compressed.",
    422: "The code, an option or the values are not valid, or exceed a limit.",
    431: "The request's line and headers are too large.",
    503: "The server cannot take the request now; see Retry-After.",
}


def _list_of(item: _Schema) -> _Schema:
    return {"type": "array", "items": item}


def _per_block(block: _Schema, description: str) -> _Schema:
    """One block's value, a list of them, or lists nested deeper."""
    deeper = _list_of(_list_of({"type": "array"} if block["type"] == "array" else {}))
    return {"description": description, "anyOf": [block, _list_of(block), deeper]}


def refusals(*statuses: int) -> dict[int | str, _Schema]:
    content = {problems.MEDIA_TYPE: {"schema": _PROBLEM}}
    return {status: {"description": _REFUSALS[status], "content": content} for status in statuses}


def _operation(
    description: str,
    field: str,
    values: _Schema,
    examples: _Schema,
    answer: _Schema,
    options_of: Action = "decode",
) -> _Schema:
    """The keyword arguments of a route that takes JSON, or a .npy body with a query."""
    # Every route checks all of a decode's options, even those that it then ignores.
    described = describe_options(options_of) | describe_options()
    options = {name: {**one.schema, "description": one.help} for name, one in described.items()}
    request = {
        "type": "object",
        "required": ["code", field],
        "additionalProperties": False,
        "properties": {"code": _CODE, field: values, **options},
    }
    query = [
        {
            "name": name,
            "in": "query",
            "description": f"With a .npy body. {schema['description']}",
            "schema": {key: value for key, value in schema.items() if key != "examples"},
        }
        for name, schema in {"code": _CODE, **options}.items()
    ]
    warnings = {"description": "Where the call is very likely not what was meant."}
    answer = answer | {"warnings": _list_of({"type": "string"}) | warnings}
    named = {name: {"value": value} for name, value in examples.items()}
    body = {JSON: {"schema": request, "examples": named}, NPY: _BINARY}
    success = {
        "description": f"JSON, or with `Accept: {NPY}` one array.",
        "headers": {"X-Tailbite-Warning": {"schema": {"type": "string"}, **warnings}},
        "content": {JSON: {"schema": {"type": "object", "properties": answer}}, NPY: _BINARY},
    }
    return {
        "description": description,
        "response_class": Response,
        "responses": {200: success, **refusals(*_REFUSALS)},
        "openapi_extra": {"parameters": query, "requestBody": {"required": True, "content": body}},
    }


_BITS = _list_of({"type": "integer", "minimum": 0, "maximum": 1})
_BYTES = _list_of({"type": "integer", "minimum": 0, "maximum": 255})
_REAL, _COUNT, _FLAG = {"type": ["number", "null"]}, {"type": "integer"}, {"type": "boolean"}

_BACKEND = {"type": "string", "enum": ["cpu", "cuda", "both"]}

_DECODE = _operation(
    "Find the maximum-likelihood codeword of every block.",
    "llrs",
    _per_block(_list_of({"type": "number"}), "Received values. ±1e30 marks a known bit."),
    {
        "one wrong value": {
            "code": "wimax",
            "llrs": [[-9, -8, -7, 9, -8, -9, 2, -7, 8, 9, 7, -8, -9, -9, 8, 7]],
        },
        "hard bits": {
            "code": "13,14",
            "input_format": "hard",
            "llrs": [0, 1, 0, 0, 0, 1, 0, 1, 1, 0, 0, 1, 1, 0, 0, 0],
        },
    },
    {
        "bits": _per_block(_BYTES, "The decoded bits, CRC included; with packed, eight to a byte."),
        "metric": _per_block(_REAL, "Σ|LLR| against the hard decision; null for infinity."),
        "searched": _per_block(_FLAG, "Whether phase two ran."),
        "crc_ok": _per_block(_FLAG, "With a CRC: whether a listed word passed."),
        "crc_mask": _per_block(_COUNT, "With a CRC: the mask that the bits imply."),
        "list_rank": _per_block(_COUNT, "With a CRC: the word's place in the list; 0 is ML."),
        "margin": _per_block(_REAL, "On request: the gap to the second-best codeword."),
        "f_evaluations": _per_block(_COUNT, "With count_work."),
        "operations": _per_block(_COUNT, "With count_work."),
        "evidence": _per_block(_REAL, "On request: noise reaches e at most once in exp(e) times."),
        "probability": _per_block(_REAL, "On request: the chance that the word is the one sent."),
        "top_bits": _per_block(_list_of(_BITS), "With top: the best codewords' bits, in order."),
        "top_metric": _per_block(_list_of(_REAL), "With top: their metrics."),
        "soft": _per_block(_list_of(_REAL), "On request: each bit's LLR; null for infinity."),
        "backend": _BACKEND,
    },
)
_ENCODE = _operation(
    "Append the CRC, encode, and puncture or rate-match.",
    "bits",
    _per_block(_BITS, "The message. With a CRC, the encoder appends it."),
    {"LTE": {"code": "lte", "bits": [[0, 0, 0, 0, 0, 0, 0, 1]]}},
    {"coded": _per_block(_BITS, "The bits to send.")},
)
_HIT = {
    "region": _COUNT | {"description": "Its row, counted through all leading dimensions."},
    "start": _COUNT | {"description": "The place of its first value in that row."},
    "span": _COUNT | {"description": "The count of its values."},
    "bits": _BITS | {"description": "CRC included."},
    "evidence": _REAL | {"description": "Noise reaches e at most once in exp(e) times."},
    "crc_mask": _COUNT | {"description": "With a CRC: the mask that the bits imply."},
    "crc_ok": _FLAG | {"description": "With a CRC: whether that is one of crc_masks."},
}
_BLIND_SEARCH = _operation(
    "Find the messages in each region, at every span and block length.",
    "values",
    _per_block(_list_of({"type": "number"}), 'A region of received values. "llrs" also names it.'),
    {
        "noise, then a message": {
            "code": "wimax",
            "block_lengths": [8],
            "min_evidence": 4,
            "values": [
                *[3, -1, 2, 4, -5, 1, -2, -3, 6, 2, -1, 4, 3, -2, 1, -4],
                *[-9, -8, -7, 9, -8, -9, -6, -7, 8, 9, 7, -8, -9, -9, 8, 7],
            ],
        }
    },
    {"hits": _list_of({"type": "object", "properties": _HIT}), "backend": _BACKEND},
    "blind-search",
)
OPERATIONS: dict[Action, _Schema] = {
    "decode": _DECODE,
    "blind-search": _BLIND_SEARCH,
    "encode": _ENCODE,
}
