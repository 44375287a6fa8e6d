"""Reading a function's StableHLO: what in it would make an accelerator wait, or lose digits."""

import collections
import functools
import re

import jax
from jax.interpreters import mlir
from jaxlib.mlir import ir


def text_of(function, *args, platform="cuda"):
    def leaves(*args):
        return [a for a in jax.tree.leaves(function(*args)) if isinstance(a, jax.core.Tracer)]

    if platform == "cpu":
        return jax.jit(leaves).lower(*args).as_text()
    return jax.export.export(jax.jit(leaves), platforms=[platform])(*args).mlir_module()


def short_products(text):
    products = re.findall(r"stablehlo.dot_general.*", text)
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def in_time_loops(text, lengths, enters_branches=True):
    """Counts of the loops of these lengths, and of what they hold at any depth.

    The keys are `time loop`, and within one `conditional`, `open loop` (of unknown length) and
    `float scatter` (a sum whose order may vary). Unless it `enters_branches`, it leaves out the
    loops that run only on some condition.
    """
    with mlir.make_ir_context():
        module = ir.Module.parse(text)
        functions = {op.attributes["sym_name"].value: op for op in _children(module.operation)}

        @functools.cache
        def of_function(name, is_inside):
            return count(functions[name], is_inside)

        def count(parent, is_inside):
            found = collections.Counter()
            for op in _children(parent):
                length = _length(op) if op.name == "stablehlo.while" else 0
                is_branch = op.name in ("stablehlo.case", "stablehlo.if")
                if op.name == "func.call":
                    found += of_function(op.attributes["callee"].value, is_inside)
                found["time loop"] += length in lengths
                found["open loop"] += is_inside and length is None
                found["conditional"] += is_inside and is_branch
                found["float scatter"] += is_inside and _adds_floats(op)
                if is_inside or enters_branches or not is_branch:
                    found += count(op, is_inside or length in lengths)
            return found

        return dict(+of_function("main", False))


def _children(op):
    return [
        child.operation for region in op.regions for block in region for child in block.operations
    ]


def _length(loop):
    """The bound of a loop that only tests a counter against a constant, and else `None`."""
    *_, end = loop.regions[0].blocks[0].operations
    test = _producer(end.operands[0])
    if test is None or test.name != "stablehlo.compare":
        return None
    counter, bound = test.operands[0], _producer(test.operands[1])
    if _producer(counter) is not None or bound is None or bound.name != "stablehlo.constant":
        return None
    place, body = ir.BlockArgument(counter).arg_number, loop.regions[1].blocks[0]
    start, (*_, last) = _producer(loop.operands[place]), body.operations
    step = _producer(last.operands[place])
    if start is None or start.name != "stablehlo.constant" or step is None:
        return None
    by = _producer(step.operands[1]) if step.name == "stablehlo.add" else None
    if by is None or by.name != "stablehlo.constant":
        return None
    return int(re.search(r"dense<(\d+)>", str(bound.attributes["value"]))[1])


def _producer(value):
    return None if isinstance(value.owner, ir.Block) else value.owner.operation


def _adds_floats(op):
    if op.name != "stablehlo.scatter" or "true" in str(_attribute(op, "unique_indices")):
        return False
    adds = any(child.name == "stablehlo.add" for child in _children(op))
    return adds and re.search(r"f(32|64)>", str(op.results[0].type)) is not None


def _attribute(op, name):
    return op.attributes[name] if name in op.attributes else None  # noqa: SIM401 (it has no get)
