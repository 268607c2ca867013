# Sourced by the other scripts. `prepare DIR EXTRAS [PIP OPTIONS]` makes a virtual environment with this checkout in it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

find_python() {
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "risk-agents needs Python 3.11 or newer; name one in PYTHON." >&2
    return 1
}

install_torch() {
    # The tests need no GPU. This version resolves to a CPU build wherever pip is offered one; see CONTRIBUTING.md.
    python -c 'import torch' 2>/dev/null || python -m pip install --quiet "torch==${TORCH_VERSION:-2.13.0}"
}

prepare() {
    local folder=$1 extras=$2 interpreter
    if [ ! -x "$folder/bin/python" ]; then
        interpreter=$(find_python)
        "$interpreter" -m venv "$folder"
    fi
    export PATH="$PWD/$folder/bin:$PATH"
    if ! cmp -s pyproject.toml "$folder/installed.toml"; then
        echo "Installing into $folder ..." >&2
        if [ "$extras" = "[dev]" ]; then install_torch; fi
        python -m pip install --quiet --editable ".$extras" "${@:3}"
        cp pyproject.toml "$folder/installed.toml"
    fi
}

run_tests() {
    # One process for each core, so torch and BLAS get no threads of their own.
    # Many tests start Python anew, so its bytecode is cached even where the environment turns that off.
    OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= python -m pytest --numprocesses=auto --maxprocesses=8 --dist=worksteal "$@"
}
