# shellcheck shell=bash
# source sqlite.sh ROWS: fills, sorts and checks a database in the current folder, with two writers
# at once. What it prints depends on nothing else.
set -euo pipefail
rows=$1
sql() { sqlite3 -bail -cmd '.timeout 60000' -cmd 'PRAGMA synchronous = off' db; }

# write REMAINDER: every other row, in ten transactions.
write() {
    for tenth in {0..9}; do
        echo "INSERT INTO items SELECT value, value * 7919 % 1009, hex(sha3(value))
              FROM generate_series($((tenth * rows / 10 + $1)), $(((tenth + 1) * rows / 10 - 1)), 2);"
    done | sql
}

sql <<<'PRAGMA journal_mode = wal; CREATE TABLE items(id INTEGER PRIMARY KEY, kind, name);'
write 0 &
write 1
wait $!
sql <<'END'
PRAGMA threads = 4;
PRAGMA cache_size = -2000;
CREATE INDEX by_name ON items(name);
ATTACH ':memory:' AS heap;
CREATE TABLE heap.copy AS SELECT * FROM items ORDER BY name;
BEGIN;
DELETE FROM copy WHERE kind % 3 = 0;
ROLLBACK;
UPDATE items SET name = lower(name) WHERE kind % 5 = 0;
VACUUM;
PRAGMA integrity_check;
SELECT count(*), sum(kind) FROM items JOIN copy USING (name, kind);
SELECT hex(sha3_query('SELECT * FROM items'));
END
