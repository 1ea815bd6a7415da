#!/usr/bin/env bash
# Installs the committed project from a wheel and from a git URL, and trains outside the checkout.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python3 -m venv venv
git clone --quiet "$checkout" clone
venv/bin/pip wheel --quiet --no-deps ./clone

for source in sejax-*.whl "git+file://$checkout"; do
  venv/bin/pip install --quiet "$source"
  if venv/bin/pip list 2>/dev/null | grep -E '^(torch|tensorflow) '; then exit 1; fi
  venv/bin/sejax train --config demo --config.steps=20 --config.data.synthetic=200
  venv/bin/sejax export runs/demo --out demo.safetensors
  venv/bin/sejax report runs/demo
  venv/bin/sejax study tao_table2 --dry-run >/dev/null
  venv/bin/pip uninstall --quiet --yes sejax
  rm -r runs
done
