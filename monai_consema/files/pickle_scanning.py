"""Reading the plain data in a pickle from its opcodes, without unpickling it.

Nothing that the file names is imported or called. Where it asks for a call, it gets a ``Call``.
"""

from __future__ import annotations

import pickletools
from dataclasses import dataclass, field
from typing import Any

_STORES = ("PUT", "BINPUT", "LONG_BINPUT")
_LOADS = ("GET", "BINGET", "LONG_BINGET")
_ADDITIONS = ("APPEND", "APPENDS", "SETITEM", "SETITEMS", "ADDITEMS", "BUILD")


@dataclass
class Call:
    """An object that the pickle would make, such as an OrderedDict or a NumPy array."""

    arguments: list[Any]
    #: What would then be put into it: its items, its keys and values in turn, or its state.
    items: list[Any] = field(default_factory=list)


def scan_pickle(data: bytes) -> Any:
    """Return a pickle's content as strings, bytes, numbers, lists and ``Call``s.

    A tuple becomes a list, and so does a dictionary, with its keys and values in turn.

    Example:
        >>> import pickle
        >>> scan_pickle(pickle.dumps({"val": ("a", "b")}))
        ['val', ['a', 'b']]

    Raises:
        ValueError: If the data is no pickle.
    """
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    try:
        for opcode, argument, _ in pickletools.genops(data):
            if opcode.name == "MARK":
                marks.append(len(stack))
            elif opcode.name == "MEMOIZE":
                memo[len(memo)] = stack[-1]
            elif opcode.name in _STORES:
                memo[argument] = stack[-1]
            elif opcode.name in _LOADS:
                stack.append(memo[argument])
            elif opcode.name == "DUP":
                stack.append(stack[-1])
            else:
                operands = _pop_operands(opcode, stack, marks)
                if opcode.name == "STOP":
                    return operands[0]
                if opcode.stack_after:
                    stack.append(_result_of(opcode.name, argument, operands))
    except (LookupError, AttributeError, TypeError) as error:
        raise ValueError("is no pickle of plain data") from error
    raise ValueError("is a pickle without an end")


def _pop_operands(opcode: pickletools.OpcodeInfo, stack: list[Any], marks: list[int]) -> list[Any]:
    """Take from the stack what an opcode works on: a fixed number of values, or all from a mark."""
    if pickletools.markobject in opcode.stack_before:
        start = marks.pop() - opcode.stack_before.index(pickletools.markobject)
    else:
        start = len(stack) - len(opcode.stack_before)
    operands = stack[start:]
    del stack[start:]
    return operands


def _result_of(name: str, argument: Any, operands: list[Any]) -> Any:
    """Return what stands for the value that an opcode leaves on the stack."""
    if name in _ADDITIONS:
        target, *added = operands
        items = target.items if isinstance(target, Call) else target
        items.extend(added)
        return target
    if name == "REDUCE":
        function, arguments = operands
        # Before protocol 3, bytes are spelled as calls.
        if function == "_codecs encode" and arguments[1:] == ["latin1"]:
            return arguments[0].encode("latin-1")
        if function == "__builtin__ bytes" and not arguments:
            return b""
        return Call(arguments)
    return operands if argument is None else argument
