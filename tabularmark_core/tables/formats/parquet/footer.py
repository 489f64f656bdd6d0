"""Parquet's footer as a tree that can be edited, for what pyarrow has no option. Field numbers are parquet.thrift's."""

import copy
from collections.abc import Collection
from typing import Any, BinaryIO

from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TMemoryBuffer

Struct = dict[int, tuple[int, Any]]  # by number, each field's Thrift type and its value

MAGIC = b"PAR1"
_SCHEMA, _ROW_GROUPS, _CREATED_BY = 2, 4, 6  # of FileMetaData
_TYPE, _TYPE_LENGTH, _CHILDREN, _ANNOTATIONS = 1, 2, 5, (6, 7, 8, 10)  # of SchemaElement
_NAME, _CHUNKS, _CHUNK_METADATA = 4, 1, 3  # of SchemaElement, RowGroup and ColumnChunk
_PATH, _STATISTICS = 3, 12  # of ColumnMetaData, whose type is its first field too
_INT96, _FIXED_BYTES = 3, 7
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
    if kind in _SCALARS:
        return getattr(protocol, f"read{_SCALARS[kind]}")()
    if kind == TType.LIST:
        item_kind, count = protocol.readListBegin()
        items = [_read(protocol, item_kind) for _ in range(count)]
        protocol.readListEnd()
        return item_kind, items
    fields: Struct = {}
    protocol.readStructBegin()
    while (header := protocol.readFieldBegin())[1] != TType.STOP:
        fields[header[2]] = header[1], _read(protocol, header[1])
        protocol.readFieldEnd()
    protocol.readStructEnd()
    return fields


def _write(protocol: TCompactProtocol, kind: int, value: Any) -> None:
    if kind in _SCALARS:
        getattr(protocol, f"write{_SCALARS[kind]}")(value)
    elif kind == TType.LIST:
        protocol.writeListBegin(value[0], len(value[1]))
        for item in value[1]:
            _write(protocol, value[0], item)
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
    items: list[Any] = struct[number][1][1]
    return items


class Footer:
    """Its columns are the schema's leaves, at any depth."""

    def __init__(self, fields: Struct) -> None:
        self._fields = fields

    @classmethod
    def split_off(cls, file: BinaryIO) -> tuple[int, "Footer"]:
        """Where the footer of a file starts, and the footer."""
        end = file.seek(-4 - len(MAGIC), 2)
        start = file.seek(end - int.from_bytes(file.read(4), "little"))
        return start, cls(_read(TCompactProtocol(TMemoryBuffer(file.read(end - start))), TType.STRUCT))

    def to_bytes(self) -> bytes:
        """With the length and the magic that end a file."""
        _write(TCompactProtocol(buffer := TMemoryBuffer()), TType.STRUCT, self._fields)
        data: bytes = buffer.getvalue()
        return data + len(data).to_bytes(4, "little") + MAGIC

    def _leaves(self) -> list[tuple[Struct, list[bytes]]]:
        """Each with its path. The schema lists a tree depth first, with each node's number of children."""
        leaves = []
        paths: list[list[bytes]] = [[]]  # the parent's, for each element that is still to come
        for element in _items(self._fields, _SCHEMA):
            path = [*paths.pop(), element[_NAME][1]]
            if children := element.get(_CHILDREN, (0, 0))[1]:
                paths += [path] * children
            else:
                leaves.append((element, path[1:]))
        return leaves

    def _chunks(self, column: int) -> list[Struct]:
        return [_items(group, _CHUNKS)[column][_CHUNK_METADATA][1] for group in _items(self._fields, _ROW_GROUPS)]

    def with_bare(self, columns: Collection[int]) -> "Footer":
        """These columns lose their meaning, and become plain integers or bytes. INT96 is stored as 12 bytes are."""
        footer = Footer(copy.deepcopy(self._fields))
        for column, (leaf, _) in enumerate(footer._leaves()):
            if column not in columns:
                continue
            for number in _ANNOTATIONS:
                leaf.pop(number, None)
            if leaf[_TYPE][1] == _INT96:
                leaf[_TYPE], leaf[_TYPE_LENGTH] = (TType.I32, _FIXED_BYTES), (TType.I32, 12)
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
                chunk[_TYPE], chunk[_PATH] = leaf[_TYPE], (TType.LIST, (TType.STRING, path))
                if column in unordered:
                    chunk.pop(_STATISTICS, None)
