# shellcheck shell=bash
# source git.sh COMMITS: builds, packs, clones and merges a repository in the current folder. What
# it prints depends on nothing else.
set -euo pipefail
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
export GIT_{AUTHOR,COMMITTER}_{NAME=Test,EMAIL=test@example.org,DATE='2020-01-01 00:00:00 +0000'}

history() {
    awk -v commits="$1" 'BEGIN {
        for (commit = 1; commit <= commits; commit++) {
            print "commit refs/heads/main\ncommitter Test <test@example.org> " commit " +0000"
            print "data <<END\nStep " commit "\nEND"
            print "M 644 inline file" commit % 40 "\ndata <<END"
            for (line = 0; line < 400; line++) print "line", line, int((commit + line * 37) / 900)
            print "END\n"
        } }'
}

git init -q -b main origin
history "$1" | git -C origin fast-import --quiet
git -C origin repack -adfq --threads=4
git clone -q --no-local origin copy
cd copy
git switch -qc side HEAD~50
seq 100000 >numbers
git add numbers
git commit -qm 'Add numbers'
git merge -q --no-edit main
git push -q origin side
git fsck --strict
git rev-parse HEAD
git grep --threads=4 -c 'line 7'
git blame file7 | cksum
git -C ../origin log -p side | cksum
