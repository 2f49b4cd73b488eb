//! The system's SQLite, through `rusqlite`.

use orbit_test_support::alone;
use rusqlite::Connection;

use crate::{both_kinds, same_as_native, store_is_same_as_native};

const FILL: &str = "
    CREATE TABLE orders (id INTEGER PRIMARY KEY, shop TEXT, cents INTEGER);
    CREATE INDEX by_shop ON orders (shop);
    WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < 2000)
    INSERT INTO orders SELECT id, 'shop ' || (id % 5), id * id % 997 FROM ids;";

fn filled(database: Connection) -> Connection {
    database.execute_batch(FILL).unwrap();
    database
}

fn totals(database: &Connection) -> Vec<(String, i64)> {
    let health = database.query_row("PRAGMA integrity_check", [], |row| row.get(0));
    assert_eq!(health, Ok(String::from("ok")));
    let query = "SELECT shop, sum(cents) FROM orders GROUP BY shop ORDER BY 2";
    let mut statement = database.prepare(query).unwrap();
    let rows = statement.query_map([], |row| row.try_into()).unwrap();
    rows.map(Result::unwrap).collect()
}

#[test]
fn a_task_writes_a_database_of_its_own() {
    same_as_native(|| {
        ["DELETE", "WAL"].map(|journal| {
            let directory = tempfile::tempdir().unwrap();
            let open = || Connection::open(directory.path().join("orders.db")).unwrap();
            let database = open();
            database
                .pragma_update(None, "journal_mode", journal)
                .unwrap();
            let changes =
                "BEGIN; DELETE FROM orders; ROLLBACK; DELETE FROM orders WHERE id % 3; VACUUM";
            filled(database).execute_batch(changes).unwrap();
            totals(&open())
        })
    });
}

#[test]
fn a_connection_lasts_in_the_store() {
    store_is_same_as_native(
        || filled(Connection::open_in_memory().unwrap()),
        |database, round| {
            let raise = "UPDATE orders SET cents = cents + 1 WHERE id % 4 = ?";
            database.execute(raise, [round]).unwrap();
            totals(database)
        },
    );
}

#[test]
fn a_task_opens_the_database_that_the_host_has_open() {
    alone(|| {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("orders.db");
        let database = filled(Connection::open(&path).unwrap());
        for orbit in both_kinds() {
            for shop in ["shop 1", "shop 2"] {
                let raise = "UPDATE orders SET cents = cents + 1 WHERE shop = ?";
                database.execute(raise, [shop]).unwrap();
                let call = orbit.prepare(()).arg(path.clone());
                let seen = call.run(|(), task| totals(&Connection::open(task.arg).unwrap()));
                assert_eq!(seen.unwrap(), totals(&database));
            }
        }
    });
}

fn count(database: &Connection) -> i64 {
    let query = "SELECT count(*) FROM orders";
    database.query_row(query, [], |row| row.get(0)).unwrap()
}

const ADD: &str = "INSERT INTO orders (shop, cents) VALUES ('new', 1)";

#[test]
fn a_task_shares_the_hosts_write_ahead_log() {
    alone(|| {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("orders.db");
        let database = filled(Connection::open(&path).unwrap());
        database.pragma_update(None, "journal_mode", "WAL").unwrap();
        let mut rows = count(&database);
        // SQLite keeps this connection's descriptor, for the next one to use.
        count(&Connection::open(&path).unwrap());
        for orbit in both_kinds() {
            for job in ["", ADD, "PRAGMA wal_checkpoint(TRUNCATE)", ADD] {
                database.execute_batch(ADD).unwrap();
                rows += 1 + i64::from(job == ADD);
                let call = orbit.prepare(()).arg((path.clone(), job.to_owned()));
                let seen = call.run(|(), task| {
                    let own = Connection::open(task.arg.0).unwrap();
                    own.execute_batch(&task.arg.1).unwrap();
                    (count(&own), totals(&own))
                });
                assert_eq!(seen.unwrap(), (rows, totals(&database)));
            }
        }
        drop(database);
        assert_eq!(count(&Connection::open(&path).unwrap()), rows);
    });
}

#[test]
fn a_task_does_not_take_the_hosts_locks_for_its_own() {
    alone(|| {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("orders.db");
        let database = filled(Connection::open(&path).unwrap());
        let read = |orbit: &orbit::Orbit| {
            let call = orbit.prepare(()).arg(path.clone());
            let seen = call.run(|(), task| {
                let own = Connection::open(task.arg).unwrap();
                own.busy_timeout(std::time::Duration::ZERO).unwrap();
                own.execute_batch("SELECT * FROM orders LIMIT 0").is_ok()
            });
            seen.unwrap()
        };
        database.execute_batch("BEGIN").unwrap();
        count(&database);
        let orbits = both_kinds();
        assert_eq!(orbits.each_ref().map(read), [true; 2]);
        database.execute_batch("COMMIT; BEGIN EXCLUSIVE").unwrap();
        assert_eq!(orbits.each_ref().map(read), [false; 2]);
        database.execute_batch("COMMIT").unwrap();
        assert_eq!(orbits.each_ref().map(read), [true; 2]);
    });
}
