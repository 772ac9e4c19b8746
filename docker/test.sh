#!/usr/bin/env bash
# Builds the `cpu` image, and runs check.sh in it. Any arguments go to the build.
# ENGINE names docker, podman or buildah. By default it is the first of those that works.
set -euo pipefail
root=$(dirname "$0")/..
image=localhost/scorestab:test

working_engine() {
    for engine in docker podman buildah; do
        "$engine" info >/dev/null 2>&1 && echo "$engine" && return
    done
    echo "None of docker, podman and buildah is installed and working." >&2
    return 1
}

engine=${ENGINE:-$(working_engine)}
check=$(cat "$root/docker/check.sh")
"$engine" build --file "$root/docker/Dockerfile" --target cpu --tag "$image" "$@" "$root"
if [ "$(basename "$engine")" = buildah ]; then
    container=$("$engine" from --pull-never "$image")
    trap '"$engine" rm "$container" >/dev/null' EXIT
    "$engine" run "$container" -- sh -c "$check"
else
    "$engine" run --rm --entrypoint sh "$image" -c "$check"
fi
