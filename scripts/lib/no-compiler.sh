#!/usr/bin/env bash
# Stands in for another system's C compiler and archiver in a type check, which links nothing.
for argument in "$@"; do
    case $argument in
    -out:*) : >"${argument#-out:}" ;;
    *.a) : >"$argument" ;;
    esac
done
