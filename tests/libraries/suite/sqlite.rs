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
