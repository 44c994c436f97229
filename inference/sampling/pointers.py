"""Raw addresses and C functions in Numba code, and the signatures that nutpie calls."""

from typing import Any

from numba import types
from numba.extending import intrinsic

DOUBLES = types.CPointer(types.double)
LOGP = types.int64(types.uint64, DOUBLES, DOUBLES, DOUBLES, types.voidptr)
EXPAND = types.int64(types.uint64, types.uint64, DOUBLES, DOUBLES, types.voidptr)


def caller(signature: Any) -> Any:
    """Calls the C function at an address, with a tuple of arguments. The last is an address too."""

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
            from llvmlite import ir

            kinds = [context.get_value_type(each) for each in signature.args]
            kind = ir.FunctionType(context.get_value_type(signature.return_type), kinds)
            *given, last = (builder.extract_value(values[1], at) for at in range(len(kinds)))
            function = builder.inttoptr(values[0], kind.as_pointer())
            return builder.call(function, [*given, builder.inttoptr(last, kinds[-1])])

        return signature.return_type(address, arguments), generate

    return call


def pointer_to(element: Any) -> Any:
    """Turns an address into a pointer to elements of this type."""
    kind = types.CPointer(element)

    @intrinsic
    def pointer(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(kind))

        return kind(address), generate

    return pointer


doubles, integers = pointer_to(types.double), pointer_to(types.int64)
