//! What a task returns: any serde type, an error, or a checkpoint of its area.

use std::error::Error as StdError;
use std::{fmt, fs, io};

use anyhow::Context;
use orbit::collections::{BTreeMap, String as Text, VecDeque};
use orbit::limits::{MAX_ARGUMENT, MAX_DESCRIBED_ARGUMENT};
use orbit::{Area, AreaSafe, Error, Orbit, TaskError};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::orbit;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Finding {
    Report {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        corrupt: Vec<u32>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        healthy: Vec<u32>,
        #[serde(flatten)]
        rest: Value,
    },
}

fn finding() -> Finding {
    Finding::Report {
        corrupt: vec![],
        healthy: vec![1, 2],
        rest: json!({"ok": true}),
    }
}

#[test]
fn self_describing_value_crosses_as_argument_state_update_and_result() {
    let builder = Orbit::builder("echo").saved_state(&finding());
    let orbit = builder
        .resume(|saved: Option<Finding>| saved)
        .spawn()
        .unwrap();
    let call = orbit.prepare(()).arg(finding()).start(|(), task| {
        task.push(&task.store).unwrap();
        task.arg
    });
    let call = call.unwrap();
    let pushed: Option<Finding> = call.pull().unwrap().unwrap().decode().unwrap();
    assert_eq!((pushed, call.wait().unwrap()), (Some(finding()), finding()));
}

#[test]
fn tags_of_an_argument_have_a_limit_of_their_own() {
    let (orbit, numbers) = (orbit(), vec![0.5_f64; MAX_ARGUMENT / 8 - 1]);
    let sum = (orbit.prepare(()).arg(numbers.clone())).run(|(), task| task.arg.iter().sum::<f64>());
    assert_eq!(sum.unwrap(), numbers.iter().sum::<f64>());
    orbit.save_state(&numbers).unwrap();

    let only_tags = orbit.prepare(()).arg(vec![(); MAX_DESCRIBED_ARGUMENT]);
    let Err(Error::TooLarge { limit, .. }) = only_tags.run(|(), _| ()) else {
        panic!("it was not refused");
    };
    assert_eq!(limit, MAX_DESCRIBED_ARGUMENT as u64);
}

#[track_caller]
fn failure<T: fmt::Debug>(outcome: orbit::Result<T>) -> TaskError {
    match outcome {
        Err(Error::Failed(error)) => error,
        other => panic!("{other:?}"),
    }
}

#[test]
fn caller_gets_the_message_and_chain_that_the_task_would_print() {
    fn read(_: ()) -> anyhow::Result<Vec<u8>> {
        let bytes = fs::read("/no/such/file").context("reading the index");
        bytes.context("checking the table")
    }
    let native = format!("{:#}", read(()).unwrap_err());
    for orbit in [orbit(), Orbit::new("fresh").unwrap()] {
        let error = orbit.try_call((), read).unwrap_err();
        assert_eq!(
            (error.to_string(), error.errno()),
            ("checking the table".into(), libc::ENOENT)
        );
        assert_eq!(format!("{error:#}"), native);
        assert_eq!(format!("{:#}", anyhow::Error::from(error)), native);

        let error = failure(orbit.try_call_async((), read).unwrap().wait());
        assert_eq!(
            (error.chain().count(), error.io_kind()),
            (3, Some(io::ErrorKind::NotFound))
        );
        let bare = failure(orbit.try_call((), |()| anyhow::Ok(fs::read("/no/such/file")?)));
        assert_eq!(bare.raw_os_error(), Some(libc::ENOENT));
    }
}

#[test]
fn error_is_no_crash_and_leaves_the_store() {
    let orbit = Orbit::builder("count").init(|| 0).spawn().unwrap();
    let call = |text: &str| {
        orbit.prepare(()).arg(text.to_owned()).try_run(|(), task| {
            *task.store += 1;
            let number: u32 =
                (task.arg.parse()).map_err(|it| io::Error::new(io::ErrorKind::InvalidData, it))?;
            io::Result::Ok(number + *task.store)
        })
    };
    let error = failure(call("x"));
    assert_eq!(error.message(), "x".parse::<u32>().unwrap_err().to_string());
    assert_eq!(
        (error.io_kind(), error.raw_os_error()),
        (Some(io::ErrorKind::InvalidData), None)
    );
    assert_eq!(call("10").unwrap(), 12);
}

#[test]
fn strings_boxes_and_endless_chains_are_errors_too() {
    #[derive(Debug)]
    struct Loop;
    impl fmt::Display for Loop {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("again")
        }
    }
    impl StdError for Loop {
        fn source(&self) -> Option<&(dyn StdError + 'static)> {
            Some(&Loop)
        }
    }
    let orbit = orbit();
    let errors = [
        orbit.try_call((), |()| Err::<(), _>("no")),
        orbit.try_call((), |()| Err::<(), Box<dyn StdError>>("no".into())),
        orbit.try_call((), |()| {
            Err::<(), Box<dyn StdError + Send + Sync>>("no".into())
        }),
    ];
    assert_eq!(errors.map(|it| failure(it).to_string()), ["no"; 3]);
    assert_eq!(
        failure(orbit.try_call((), |()| Err::<(), _>(Loop)))
            .chain()
            .count(),
        64
    );
}

#[test]
fn checkpoint_that_a_task_wrote_is_loaded_into_an_area_that_tasks_can_change() {
    #[derive(AreaSafe, Debug, PartialEq, Serialize, Deserialize)]
    struct Queues(BTreeMap<u32, VecDeque<Text>>);

    let mut queues = Area::new(|alloc| Queues(BTreeMap::new_in(alloc))).unwrap();
    let (alloc, orbit) = (queues.alloc(), Orbit::new("checkpoint").unwrap());
    for job in 0..900 {
        let queue = (queues.0.entry(job % 300)).or_insert_with(|| VecDeque::new_in(alloc.clone()));
        queue.push_front(alloc.string(&job.to_string()));
    }
    let saved = orbit.try_call(&queues, |queues| serde_json::to_vec(&*queues));
    let loaded: Area<Queues> = Area::load(|| serde_json::from_slice(&saved.unwrap())).unwrap();
    assert_eq!(*loaded, *queues);
    drop((queues, alloc));

    for _ in 0..2 {
        let seen = orbit.call(&loaded, |queues| {
            for key in 0..250 {
                let mut queue = queues.0.remove(&key).unwrap();
                queue.extend(queue.clone());
                queues.0.insert(key + 1000, queue);
            }
            let jobs = queues.0.range(299..=1000).flat_map(|(_, queue)| queue);
            jobs.map(Text::as_str).collect::<Vec<_>>().join(" ")
        });
        assert_eq!(seen.unwrap(), "899 599 299 600 300 0 600 300 0");
    }
}
