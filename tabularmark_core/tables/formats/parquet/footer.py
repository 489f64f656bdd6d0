"""Parquet's footer as a tree that can be edited, for what pyarrow has no option. Field numbers are parquet.thrift's."""

import copy
import os
from collections.abc import Collection
from typing import Any, BinaryIO

from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TMemoryBuffer

Struct = dict[int, tuple[int, Any]]  # by number, each field's Thrift type and its value

MAGIC = b"PAR1"
_LENGTH_BYTES = 4  # the footer's length stands between it and the last magic

# Fields of FileMetaData
_SCHEMA = 2
_ROW_GROUPS = 4
_CREATED_BY = 6
# Fields of SchemaElement
_TYPE = 1  # of ColumnMetaData, too
_TYPE_LENGTH = 2
_NAME = 4
_CHILDREN = 5
_ANNOTATIONS = (6, 7, 8, 10)  # converted type, scale, precision and logical type
# Fields of RowGroup, ColumnChunk and ColumnMetaData
_CHUNKS = 1
_CHUNK_METADATA = 3
_PATH = 3
_STATISTICS = 12
# Physical types
_INT96 = 3
_FIXED_BYTES = 7

INT96_BYTES = 12
_SCALARS = {
    TType.BOOL: "Bool",
    TType.BYTE: "Byte",
    TType.I16: "I16",
    TType.I32: "I32",
    TType.I64: "I64",
    TType.DOUBLE: "Double",
    TType.STRING: "Binary",
}


def _read(protocol: TCompactProtocol, kind: int) -> Any:
    """Reads a value of a Thrift type. A list becomes its items' type and its items, and a struct a `Struct`."""
    if kind in _SCALARS:
        return getattr(protocol, f"read{_SCALARS[kind]}")()
    if kind == TType.LIST:
        item_kind, count = protocol.readListBegin()
        items = [_read(protocol, item_kind) for _ in range(count)]
        protocol.readListEnd()
        return item_kind, items
    fields: Struct = {}
    protocol.readStructBegin()
    while True:
        _, field_kind, number = protocol.readFieldBegin()
        if field_kind == TType.STOP:
            break
        fields[number] = field_kind, _read(protocol, field_kind)
        protocol.readFieldEnd()
    protocol.readStructEnd()
    return fields


def _write(protocol: TCompactProtocol, kind: int, value: Any) -> None:
    """Writes a value as `_read` gave it."""
    if kind in _SCALARS:
        getattr(protocol, f"write{_SCALARS[kind]}")(value)
    elif kind == TType.LIST:
        item_kind, items = value
        protocol.writeListBegin(item_kind, len(items))
        for item in items:
            _write(protocol, item_kind, item)
        protocol.writeListEnd()
    else:
        protocol.writeStructBegin("")
        for number, (field_kind, field) in sorted(value.items()):
            protocol.writeFieldBegin("", field_kind, number)
            _write(protocol, field_kind, field)
            protocol.writeFieldEnd()
        protocol.writeFieldStop()
        protocol.writeStructEnd()


def _items(struct: Struct, number: int) -> list[Any]:
    """Returns the items of a field that is a list."""
    items: list[Any] = struct[number][1][1]
    return items


class Footer:
    """A file's FileMetaData. Its columns are the schema's leaves, at any depth."""

    def __init__(self, fields: Struct) -> None:
        self._fields = fields

    @classmethod
    def split_off(cls, file: BinaryIO) -> tuple[int, "Footer"]:
        """Returns where the footer of a file starts, and the footer."""
        end = file.seek(-_LENGTH_BYTES - len(MAGIC), os.SEEK_END)
        length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
        start = file.seek(end - length)
        return start, cls(_read(TCompactProtocol(TMemoryBuffer(file.read(length))), TType.STRUCT))

    def to_bytes(self) -> bytes:
        """Returns the footer, with the length and the magic that end a file."""
        buffer = TMemoryBuffer()
        _write(TCompactProtocol(buffer), TType.STRUCT, self._fields)
        data: bytes = buffer.getvalue()
        return data + len(data).to_bytes(_LENGTH_BYTES, "little") + MAGIC

    def _leaves(self) -> list[tuple[Struct, list[bytes]]]:
        """Returns each column's SchemaElement and path. The schema lists a tree depth first, with child counts."""
        leaves = []
        parent_paths: list[list[bytes]] = [[]]  # one for each element that is still to come
        for element in _items(self._fields, _SCHEMA):
            path = [*parent_paths.pop(), element[_NAME][1]]
            children = element[_CHILDREN][1] if _CHILDREN in element else 0
            if children:
                parent_paths += [path] * children
            else:
                leaves.append((element, path[1:]))  # without the root's name
        return leaves

    def _chunks(self, column: int) -> list[Struct]:
        """Returns a column's ColumnMetaData in each row group."""
        return [_items(group, _CHUNKS)[column][_CHUNK_METADATA][1] for group in _items(self._fields, _ROW_GROUPS)]

    def with_bare(self, columns: Collection[int]) -> "Footer":
        """Returns a copy in which these columns are plain integers or bytes, without a meaning. INT96 becomes bytes."""
        footer = Footer(copy.deepcopy(self._fields))
        for column, (leaf, _) in enumerate(footer._leaves()):
            if column not in columns:
                continue
            for number in _ANNOTATIONS:
                leaf.pop(number, None)
            if leaf[_TYPE][1] == _INT96:
                leaf[_TYPE] = TType.I32, _FIXED_BYTES
                leaf[_TYPE_LENGTH] = TType.I32, INT96_BYTES
            for chunk in footer._chunks(column):
                chunk[_TYPE] = leaf[_TYPE]
        return footer

    def adopt_schema(self, source: "Footer", unordered: Collection[int]) -> None:
        """Takes the source's schema, for columns that are stored alike. The `unordered` ones lose their statistics."""
        self._fields[_SCHEMA] = source._fields[_SCHEMA]
        if _CREATED_BY in source._fields:  # Impala and Spark go by the writer's name for the time zone of INT96
            self._fields[_CREATED_BY] = source._fields[_CREATED_BY]
        for column, (leaf, path) in enumerate(source._leaves()):
            for chunk in self._chunks(column):
                chunk[_TYPE] = leaf[_TYPE]
                chunk[_PATH] = TType.LIST, (TType.STRING, path)
                if column in unordered:
                    chunk.pop(_STATISTICS, None)
