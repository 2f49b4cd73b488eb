//! serde and serde_json.

use std::collections::BTreeMap;
use std::io::{BufReader, BufWriter, Seek};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{both_kinds, same_as_native};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Account {
    balance: f64,
    history: Vec<i64>,
}

#[test]
fn json_goes_to_a_file_and_comes_back() {
    same_as_native(|| {
        let account = |id: i32| Account {
            balance: f64::from(id) / 8.0,
            history: (0..i64::from(id % 7)).collect(),
        };
        let accounts: BTreeMap<_, _> = (0..500).map(|id| (format!("é{id}"), account(id))).collect();
        let mut file = tempfile::tempfile().unwrap();
        serde_json::to_writer_pretty(BufWriter::new(&file), &accounts).unwrap();
        let size = file.stream_position().unwrap();
        file.rewind().unwrap();
        let read: BTreeMap<String, Account> =
            serde_json::from_reader(BufReader::new(file)).unwrap();
        let complaint = serde_json::from_str::<Account>("{\"balance\": []}").unwrap_err();
        (size, read, complaint.to_string())
    });
}

#[test]
fn json_values_are_results_whether_parsed_or_raw() {
    const TEXT: &str = r#"{"ok": true, "list": [1, -2, 0.5, null]}"#;
    same_as_native(|| serde_json::from_str::<serde_json::Value>(TEXT).unwrap());
    for orbit in both_kinds() {
        let raw = orbit.call((), |()| {
            serde_json::from_str::<Box<RawValue>>(TEXT).unwrap()
        });
        assert_eq!(raw.unwrap().get(), TEXT);
    }
}
