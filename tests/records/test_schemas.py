"""The typed records are held to the Avro schemas, which define them."""

import fastavro
import msgspec
import pytest
from fastavro.schema import to_parsing_canonical_form
from msgspec import inspect

from shadowprice.formats.request import Request
from shadowprice.records.outputs import VERSION, Decision, Rejected, Summary
from shadowprice.schemas import load_schema
from tests.support import ROOT

PLAIN = {
    inspect.StrType: "string",
    # What `output.keep` keeps is written as text.
    inspect.AnyType: "string",
    inspect.IntType: "long",
    inspect.FloatType: "double",
    inspect.BoolType: "boolean",
    inspect.NoneType: "null",
}


def as_avro(kind):
    if isinstance(kind, inspect.UnionType):
        return sorted(map(as_avro, kind.types), key=lambda name: name != "null")
    if isinstance(kind, inspect.DictType):
        return {"type": "map", "values": as_avro(kind.value_type)}
    if isinstance(kind, inspect.ListType):
        return {"type": "array", "items": as_avro(kind.item_type)}
    return PLAIN[type(kind)]


@pytest.mark.parametrize("record", [Decision, Summary, Rejected])
def test_an_output_record_is_its_schema(record):
    typed = [
        (field.name, "int" if field.name == "version" else as_avro(field.type), field.default)
        for field in inspect.type_info(record).fields
    ]
    defined = load_schema(record.__name__.lower())["fields"]
    assert typed == [(f["name"], f["type"], f.get("default", msgspec.NODEFAULT)) for f in defined]


def test_a_request_has_the_fields_of_its_schema():
    typed = {(field.name, field.required) for field in inspect.type_info(Request).fields}
    assert typed == {(f["name"], "default" not in f) for f in load_schema("request")["fields"]}


@pytest.mark.parametrize("name", ["decision", "summary", "rejected"])
def test_version_1_of_a_schema_is_what_was_released(name):
    with next(ROOT.glob(f"tests/fixtures/v1/avro/{name[:6]}*.avro")).open("rb") as file:
        released = fastavro.reader(file).writer_schema
    assert to_parsing_canonical_form(load_schema(name, 1)) == to_parsing_canonical_form(released)


@pytest.mark.parametrize("name", ["decision", "summary"])
def test_records_have_the_version_of_the_latest_field(name):
    assert max(field.get("since", 1) for field in load_schema(name)["fields"]) == VERSION
