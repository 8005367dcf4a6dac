"""Importing sqlglm leaves the settings of the process as they were."""

import subprocess
import sys
from pathlib import Path

import sqlglm

# The libraries that sqlglm imports come first, since numpy and others add warning filters of their own.
PROGRAM = """
import atexit, codecs, csv, decimal, gc, importlib, locale, logging, mimetypes, os, pathlib, random, re, signal, socket
import sys, tempfile, threading, warnings

package = pathlib.Path(sys.argv[1])
sys.path.insert(0, str(package.parent))
paths = [path for path in sorted(package.rglob("*.py")) if path.stem != "__main__"]
text = "".join(path.read_text(encoding="utf-8") for path in paths)
for statement in set(re.findall(r"(?m)^(?:import \\w.*|from (?!sqlglm|__future__)\\S+ import [^(\\n]+$)", text)):
    if "sqlglm" not in statement:
        try:
            exec(statement, {})
        except ModuleNotFoundError:  # an extra that is not installed
            pass
import matplotlib, numpy, pyarrow, threadpoolctl

calls = []  # of the functions whose effects cannot be read back
for module, name in [(codecs, "register"), (codecs, "register_error"), (atexit, "register"), (os, "register_at_fork")]:
    setattr(module, name, lambda *_, name=name, **__: calls.append(name))

def settings():
    return {key: repr(value) for key, value in dict(
        calls=calls, csv=(csv.field_size_limit(), csv.list_dialects()),
        warnings=(warnings.filters, warnings.showwarning),
        recursion=sys.getrecursionlimit(), switching=sys.getswitchinterval(), digits=sys.get_int_max_str_digits(),
        imports=(sys.path, sys.meta_path), hooks=(sys.excepthook, sys.displayhook, threading.excepthook),
        streams=(sys.stdin, sys.stdout, sys.stderr), threads=(threading.active_count(), threading.stack_size()),
        environment=dict(os.environ), folders=(os.getcwd(), tempfile.tempdir), locale=locale.setlocale(locale.LC_ALL),
        mimetypes=(mimetypes.inited, mimetypes.types_map), logging=(logging.root.level, logging.root.handlers),
        signals=list(map(signal.getsignal, signal.valid_signals())), timeout=socket.getdefaulttimeout(),
        gc=(gc.isenabled(), gc.get_threshold()), decimal=decimal.getcontext(), random=random.getstate(),
        numpy=(numpy.geterr(), numpy.get_printoptions(), numpy.random.get_state()),
        arrow=(pyarrow.cpu_count(), pyarrow.io_thread_count(), pyarrow.default_memory_pool().backend_name),
        blas=[each["num_threads"] for each in threadpoolctl.threadpool_info()], plots=dict.copy(matplotlib.rcParams),
    ).items()}

before, imported = settings(), 0
for path in paths:
    try:
        importlib.import_module(".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"))
        imported += 1
    except ModuleNotFoundError as error:
        assert not error.name.startswith("sqlglm"), error
print(imported > 0.9 * len(paths), [key for key, value in settings().items() if value != before[key]])
"""


def test_importing_every_module_changes_no_setting_of_the_process():
    run = subprocess.run([sys.executable, "-c", PROGRAM, Path(sqlglm.__file__).parent], capture_output=True, text=True)
    assert run.stdout.strip() == "True []", run.stderr
