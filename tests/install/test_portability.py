"""Nothing in the package needs POSIX, since cycler PCs run Windows."""

import ast
import re

import pytest

from tests.support.snippets import ROOT

MODULES = {
    "fcntl",
    "grp",
    "posix",
    "pty",
    "pwd",
    "resource",
    "syslog",
    "termios",
    "tty",
    "curses",
    "readline",
    "uvloop",
}
NAMES = re.compile(
    r"os\.(fork\w*|kill(pg)?|setsid|[gs]etpg\w+|gete?[ug]id|f?chown|mkfifo|nice|uname|statvfs|fdatasync|sync|wait[34]?"
    r"|getloadavg|pread|pwrite|lockf|sched_\w+|posix_\w+|sysconf|O_(NONBLOCK|DIRECTORY|NOFOLLOW|CLOEXEC))"
    r"|signal\.(SIG(?!INT$|TERM$|_)\w+|alarm|pause|setitimer|pthread_\w+)"
    r"|socket\.(AF_UNIX|SO_REUSEPORT|MSG_DONTWAIT)|select\.e?poll|time\.(tzset|clock_gettime\w*|CLOCK_\w+)"
    r"|.*\.add_signal_handler"
)
TEXTS = re.compile(r"ipc://|fork(server)?$|/(tmp|proc|dev/(null|shm))\b")
GUARD = re.compile(r"os\.name|sys\.platform|hasattr\(")


def posix_only(node):
    """What a piece of code uses that Windows lacks, outside any test of the platform."""
    if isinstance(node, ast.If | ast.IfExp) and GUARD.search(ast.unparse(node.test)):
        return
    match node:
        case ast.Import(names=names):
            yield from (alias.name for alias in names if alias.name in MODULES)
        case ast.ImportFrom(module=module, names=names):
            yield from (a.name for a in names if module in MODULES or NAMES.fullmatch(f"{module}.{a.name}"))
        case ast.Attribute(value=value, attr=name) if NAMES.fullmatch(f"{getattr(value, 'id', '')}.{name}"):
            yield name
        case ast.Constant(value=str(text)) if TEXTS.match(text):
            yield text
        case ast.FormattedValue(format_spec=ast.JoinedStr() as spec) if re.search(r"%-[a-zA-Z]", ast.unparse(spec)):
            yield "a strftime flag"
        case ast.keyword(arg="preexec_fn" | "pass_fds" as name):
            yield name
    for child in ast.iter_child_nodes(node):
        yield from posix_only(child)


@pytest.mark.slow
def test_the_package_and_the_examples_need_no_posix():
    paths = [*(ROOT / "calorbus").rglob("*.py"), *(ROOT / "examples").glob("*.py")]
    found = {str(path): list(posix_only(ast.parse(path.read_bytes()))) for path in paths}
    assert len(found) > 50
    assert not {path: uses for path, uses in found.items() if uses}


@pytest.mark.parametrize(
    "code", ["import fcntl", "from os import fork", "signal.SIGHUP", "bind('ipc://hub')", "get_context('fork')"]
)
def test_the_search_finds_them(code):
    assert list(posix_only(ast.parse(code)))
    assert not list(posix_only(ast.parse(f"if os.name == 'posix': {code}")))
