# shellcheck shell=bash
# source python.sh ARGUMENT...: runs some of CPython's own tests, and prints each one's outcome.
# None of them is allowed the network.
set -euo pipefail

# These fail beside any thread that has descriptors: they count all that a process has, or close the
# standard ones and count on getting the same numbers back.
left_out=(
    test_close_fds{,_after_preexec,_when_max_fd_is_lowered} test_pass_fds{,_redirected}
    test_pipe_cloexec 'test_close_fds_[012]*' test_small_errpipe_write_fd
    test_swap_std_fds_with_one_closed test_child_fd_inflation
)
# The status is not lost: a test that fails or is missing shows in the list.
/usr/bin/python3 -m test --tempdir "$PWD" --junit-xml results.xml \
    "${left_out[@]/#/--ignore=}" "$@" >&2 || true
/usr/bin/python3 - <<'END'
import sys
from xml.etree import ElementTree

outcomes = {"failure": "failed", "error": "failed", "skipped": "skipped"}
for case in ElementTree.parse("results.xml").iter("testcase"):
    found = [outcomes[part.tag] for part in case if part.tag in outcomes]
    print(case.get("name"), *found[:1] or ["passed"])
    for part in case:
        if outcomes.get(part.tag) == "failed":
            print(case.get("name"), part.text, file=sys.stderr)
END
