//! tokio's two runtimes, with timers, sockets, files and the pool for blocking work.

use std::time::Duration;

use ::tokio::io::{AsyncReadExt, AsyncWriteExt};
use ::tokio::net::{TcpListener, TcpStream};
use ::tokio::runtime::{Builder, Runtime};
use ::tokio::{task, time};
use orbit_test_support::alone;

use super::{builder, same_as_native};

fn with_workers() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(3).enable_all().build().unwrap()
}

/// Uploads to a server of its own from several clients, and keeps the answers in a file.
async fn upload(clients: u8) -> (String, bool) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let server = task::spawn(async move {
        while let Ok((mut peer, _)) = listener.accept().await {
            task::spawn(async move {
                let mut bytes = Vec::new();
                peer.read_to_end(&mut bytes).await.unwrap();
                let sum = task::spawn_blocking(move || bytes.into_iter().map(u64::from).sum());
                peer.write_u64(sum.await.unwrap()).await.unwrap();
            });
        }
    });
    let client = |index: u8| async move {
        time::sleep(Duration::from_millis(index.into())).await;
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(&vec![index; 300_000]).await.unwrap();
        stream.shutdown().await.unwrap();
        stream.read_u64().await.unwrap()
    };
    let mut sums = task::JoinSet::from_iter((1..=clients).map(client))
        .join_all()
        .await;
    sums.sort_unstable();
    let timed_out = time::timeout(Duration::from_millis(5), server)
        .await
        .is_err();

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("sums");
    ::tokio::fs::write(&path, format!("{sums:?}"))
        .await
        .unwrap();
    (::tokio::fs::read_to_string(&path).await.unwrap(), timed_out)
}

#[test]
fn a_runtime_with_workers_runs_as_natively() {
    same_as_native(|| with_workers().block_on(upload(4)));
}

#[test]
fn a_runtime_on_the_tasks_own_thread_runs_as_natively() {
    same_as_native(|| {
        let runtime = Builder::new_current_thread().enable_all().build();
        runtime.unwrap().block_on(upload(4))
    });
}

#[test]
fn a_runtime_lasts_in_the_store_of_an_orbit_that_is_not_fresh() {
    alone(|| {
        let orbit = builder(false).init(with_workers).spawn().unwrap();
        for clients in 1..4 {
            let answer =
                (orbit.prepare(())).run(move |(), task| task.store.block_on(upload(clients)));
            assert_eq!(answer.unwrap(), with_workers().block_on(upload(clients)));
        }
    });
}

#[test]
fn a_fresh_orbits_task_has_a_runtime_beside_the_hosts() {
    alone(|| {
        with_workers().block_on(async {
            let (native, orbit) = (upload(2).await, builder(true).spawn().unwrap());
            let call = orbit.call_async((), |()| with_workers().block_on(upload(2)));
            assert_eq!(call.unwrap().await.unwrap(), native);
        });
    });
}
