#!/bin/sh
# Print the path of a Python 3.12 or later: $PYTHON if it is set, else one on the path or under pyenv.

try() {
    "$1" -c 'import sys, ensurepip; assert sys.version_info >= (3, 12); print(sys.executable)' 2>/dev/null && exit 0
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON"
    echo "PYTHON=$PYTHON is not a Python 3.12 or later with the venv module. Name another, or unset it." >&2
    exit 1
fi
# 3.12 comes first among the numbered ones, because constraints.txt was made with it.
for python in python3 python3.12 python3.13 python3.14 python3.15 python \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.[1-9][0-9]*/bin/python3; do
    try "$python"
done
cat >&2 <<'END'
bayes_ldv needs Python 3.12 or later, and there is none on the path or under pyenv. Install one, then run make again:
  pyenv:    pyenv install 3.12
  macOS:    brew install python@3.12
  Ubuntu:   sudo apt install python3.12 python3.12-venv
If you have one elsewhere: make setup PYTHON=/path/to/python
END
exit 1
