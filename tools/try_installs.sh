#!/usr/bin/env bash
# Installs the committed project from a wheel and from a git URL, and outside the checkout runs the
# README's commands and the notebook as they are written. It takes about ten minutes for each.
#
#   tools/try_installs.sh INPUTS [wheel|git]
#
# INPUTS is a folder with what the README names: pairs.csv, imagery/ and points.gpkg.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
inputs="$(cd "$1" && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$checkout" clone
readme_line() { grep "^$1" "$scratch/clone/README.md"; }

for source in ${2:-wheel git}; do
  mkdir "$scratch/$source" && cd "$scratch/$source"
  python3 -m venv venv
  source venv/bin/activate
  target="git+file://localhost$checkout"
  if [ "$source" = wheel ]; then
    pip wheel --quiet --no-deps ../clone
    target="$(echo "$PWD"/sejax-*.whl)"
  fi
  pip install --quiet "sejax[onnx] @ ${target/#\//file:///}"
  if pip list 2>/dev/null | grep -E '^(torch|tensorflow) '; then exit 1; fi
  ln -s "$inputs"/* .

  # The main job would take days on a CPU. Status 75 means that it saved when it was told to stop.
  bash -c "exec $(readme_line 'python -m sejax.main')" &
  until [ -s runs/av_rn18/metrics.jsonl ]; do kill -0 $! && sleep 1; done
  kill $!
  wait $! || [ $? = 75 ]
  sejax export runs/av_rn18 --out encoder.onnx
  sejax report runs/av_rn18 --items 20
  sejax study tao_table2 --dry-run >/dev/null
  bash -c "$(readme_line 'sejax map')"

  pip install --quiet torch torchvision nbclient ipykernel
  cp ../clone/examples/tour.ipynb .
  jupyter execute tour.ipynb
  deactivate
  echo "Installed from $source, everything ran."
done
