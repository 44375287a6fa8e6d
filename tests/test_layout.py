import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "smcjax"
LAYOUT = (
    "core dist gaussian discrete particle simulation inference forecasting streams learn models "
    "calcium symbolic datasets io plot __init__ cli __main__"
).split()


def name_of(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imported_modules(path):
    """The package's modules that a file imports, within functions and for typing too."""
    package = ["smcjax", *path.relative_to(PACKAGE).parent.parts]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = []
            if isinstance(node, ast.ImportFrom):
                prefix += package[: len(package) + 1 - node.level] if node.level else []
                prefix += node.module.split(".") if node.module else []
            for alias in node.names:
                names = ".".join([*prefix, alias.name]), ".".join(prefix)
                yield from [name for name in names if name in MODULES][:1]


def imported_parts(path):
    return {[*name.split("."), "__init__"][1] for name in imported_modules(path)}


def test_no_modules_import_one_another_in_a_circle():
    graph = {name: set(imported_modules(path)) for name, path in MODULES.items()}
    assert "smcjax.learn.kernels" in graph["smcjax.learn.newton"]
    graphlib.TopologicalSorter(graph).prepare()  # raises, with the circle


def test_the_rao_blackwellised_methods_do_not_import_the_particle_engine():
    paths = list(PACKAGE.glob("particle/rao_blackwell/**/*.py"))
    assert paths and not any("smcjax.particle.engine" in imported_modules(a) for a in paths)


def test_every_part_has_a_place_in_the_layout():
    parts = {Path(path.relative_to(PACKAGE).parts[0]).stem for path in PACKAGE.rglob("*.py")}
    assert parts == set(LAYOUT)


@pytest.mark.parametrize("part", LAYOUT)
def test_imports_point_only_up_the_layout(part):
    allowed = LAYOUT[: LAYOUT.index(part) + 1]
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    imports = {(str(a.relative_to(PACKAGE)), other) for a in paths for other in imported_parts(a)}
    assert sorted(pair for pair in imports if pair[1] not in allowed) == []
