"""Which Python names of a checkout are its interface, as addresses: "module:name"."""

import ast
import re

# The estimator's parts have no underscore, and are internal all the same.
INTERNAL = "qmag_nav.localization.tracking"


class Checkout:
    def __init__(self, root):
        self.root = root
        self.modules = {
            ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): (
                ast.parse(path.read_text("utf-8"))
            )
            for path in (root / "qmag_nav").rglob("*.py")
        }

    def is_package(self, module):
        return self.root.joinpath(*module.split(".")).is_dir()

    def exported(self):
        """`__all__`."""
        table = next(n for n in self.modules["qmag_nav"].body if "_MODULES" in _defined(n))
        return {f"qmag_nav:{name}" for name in ast.literal_eval(table.value)}

    def in_the_manual(self):
        """What its examples import, and the classes and functions that its text names."""
        pages = [self.root / "README.md", *(self.root / "docs").rglob("*.md")]
        text = "\n".join(page.read_text("utf-8") for page in pages)
        examples = ast.parse("\n".join(re.findall(r"^from qmag_nav.*", text, re.MULTILINE)))
        # A plain word in backticks is a command, a topic or a column.
        code = " ".join(re.findall(r"`([^`\n]+)`", text))
        named = set(re.findall(r"\b([A-Z][a-z]\w*|[a-z]+_\w+|\w+(?=\())\b(?!\.py|/)", code))
        return self._used_by(examples) | {
            f"{module}:{node.name}"
            for module, tree in self.modules.items()
            for node in tree.body
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name in named
        }

    def in_folder(self, name):
        """What the programs in a top-level folder use."""
        paths = (self.root / name).rglob("*.py")
        return {one for path in paths for one in self._used_by(ast.parse(path.read_text("utf-8")))}

    def between_packages(self):
        return {
            address
            for module, tree in self.modules.items()
            for address in self._used_by(tree)
            if _package(address) != _package(module)
        }

    def _used_by(self, tree):
        used, modules = set(), {}
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "qmag_nav":
                for alias in node.names:
                    if (inner := f"{node.module}.{alias.name}") in self.modules:
                        modules[alias.asname or alias.name] = inner
                    elif not inner.startswith(("qmag_nav.msg", "qmag_nav.srv")):
                        used.add(f"{node.module}:{alias.name}")
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in modules:
                module = modules[node.value.id]
                # A local variable may hide the module.
                if any(node.attr in _defined(one) for one in self.modules[module].body):
                    used.add(f"{module}:{node.attr}")
        return used


def is_internal(address):
    return address.startswith(INTERNAL) or re.search(r"[.:]_(?!_)", address) is not None


def _package(name):
    return re.split("[.:]", name)[1:2]


def _defined(node):
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return {n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)}
    if isinstance(node, ast.Import | ast.ImportFrom):
        return {alias.asname or alias.name for alias in node.names}
    return {getattr(node, "name", "")}
