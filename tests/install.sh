#!/usr/bin/env bash
# Install jaxpck as a user would, from a wheel and from a git URL, and run the demo each time.
# usage: tests/install.sh PYTHON
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export XDG_CACHE_HOME="$work/cache"

# A repository of its own holds only what git would keep, whatever state the checkout is in.
mkdir repository
cp -r "$source"/{.gitignore,LICENSE,README.md,pyproject.toml,jaxpck} repository
git -C repository init --quiet
git -C repository add .
git -C repository -c user.name=jaxpck -c user.email=jaxpck@example.invalid commit --quiet -m Install

"$1" -m venv venv
venv/bin/pip wheel --quiet --no-deps ./repository
for origin in jaxpck-*.whl "git+file://$work/repository"; do
    venv/bin/pip install --quiet "$origin"
    venv/bin/jaxpck demo --out out | grep '^cokriging'
    test -s out/map.png
    echo "$(venv/bin/jaxpck --version) runs on $(venv/bin/python --version), from $origin"
    venv/bin/pip uninstall --quiet --yes jaxpck
    rm -r out
done
