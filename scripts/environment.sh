# Sourced by the other scripts. `prepare EXTRAS` leaves $python in a virtual environment with the package installed.
# PYTHON chooses the interpreter of a new environment, and JAXDISPATCH_VENV its place.
root=$(CDPATH= cd -- "$(dirname -- "$0")/.." && pwd)
venv=${JAXDISPATCH_VENV:-$root/.venv}
python=$venv/bin/python

find_python() {
    for candidate in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "jaxdispatch needs Python 3.11 or later; set PYTHON to one" >&2
    return 2
}

prepare() {
    stamp=$venv/installed-${1:-base}
    wanted="$root $(cksum <"$root/pyproject.toml")"
    [ -x "$python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    echo "Setting up $venv; this happens once." >&2
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        base=$(find_python)
        "$base" -m venv "$venv" >&2
    fi
    "$python" -m pip install --quiet --editable "$root${1:+[$1]}" >&2
    echo "$wanted" >"$stamp"
}
