//! A key-value server on tokio that checkpoints itself in an orbit. Its data is a plain `HashMap`.
//!
//! ```sh
//! cargo run --release -p liborbit-heap --example kv -- /tmp/kv.sock /tmp/kv.data
//! printf 'SET color blue\nGET color\nSAVE\n' | nc -NU /tmp/kv.sock
//! ```
//!
//! It saves on `SAVE` and every minute, and loads the last checkpoint when it starts.

use std::collections::HashMap;
use std::error::Error;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock, mpsc};
use std::time::Duration;

use orbit::Orbit;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::{runtime::Runtime, sync::oneshot};

#[global_allocator]
static HEAP: orbit_heap::Heap = orbit_heap::Heap;

const INTERVAL: Duration = Duration::from_secs(60);

type Map = HashMap<String, String>;
type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct Server {
    map: RwLock<Map>,
    /// Asks for a checkpoint, and says where its outcome goes.
    saves: mpsc::Sender<oneshot::Sender<String>>,
}

impl Server {
    async fn answer(&self, line: &str) -> String {
        let write = || self.map.write().unwrap_or_else(PoisonError::into_inner);
        let old = match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["SET", key, value] => write().insert(key.into(), value.into()),
            ["DEL", key] => write().remove(key),
            ["GET", key] => self.read().get(key).cloned(),
            ["SAVE"] => {
                let (reply, outcome) = oneshot::channel();
                let _ = self.saves.send(reply);
                return outcome.await.unwrap_or("ERROR the server is ending".into());
            }
            _ => return "ERROR use SET key value, GET key, DEL key or SAVE".into(),
        };
        old.map_or("NONE".into(), |value| format!("VALUE {value}"))
    }

    fn read(&self) -> std::sync::RwLockReadGuard<'_, Map> {
        self.map.read().unwrap_or_else(PoisonError::into_inner)
    }

    async fn serve(self: Arc<Self>, mut client: UnixStream) -> io::Result<()> {
        let (input, mut output) = client.split();
        let mut lines = BufReader::new(input).lines();
        while let Some(line) = lines.next_line().await? {
            let answer = self.answer(&line).await + "\n";
            output.write_all(answer.as_bytes()).await?;
        }
        Ok(())
    }

    /// Writers wait only while the call is made. The orbit then works at its own pace.
    fn checkpoint(&self, orbit: &Orbit, path: &Path) -> Result<usize> {
        let map = self.read();
        let call = orbit.prepare(HEAP.share(&*map)?).arg(path.to_owned());
        // The guard keeps the map still, and the task reads nothing else that changes.
        let call = call.writers_held();
        let saved = call.start(|map, task| save(map, &task.arg).map_err(|e| e.to_string()))?;
        drop(map);
        Ok(saved.wait()??)
    }
}

/// Runs in the orbit. The old file stays until the new one is whole.
fn save(map: &Map, path: &Path) -> io::Result<usize> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".new");
    let mut file = BufWriter::with_capacity(1 << 20, File::create(&draft)?);
    for (key, value) in map {
        writeln!(file, "{key} {value}")?;
    }
    file.into_inner()?.sync_all()?;
    fs::rename(draft, path)?;
    Ok(map.len())
}

fn load(path: &Path) -> Result<Map> {
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        text => text.map_err(|error| format!("cannot read {}: {error}", path.display()))?,
    };
    let pair = |line: &str| line.split_once(' ').map(|(k, v)| (k.into(), v.into()));
    let map: Option<Map> = text.split_terminator('\n').map(pair).collect();
    Ok(map.ok_or_else(|| format!("{} is not a checkpoint", path.display()))?)
}

fn run() -> Result<()> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(Into::into).collect();
    let [socket, path] = &arguments[..] else {
        return Err("usage: kv SOCKET CHECKPOINT".into());
    };
    let (saves, requests) = mpsc::channel();
    let map = RwLock::new(load(path)?);
    let server = Arc::new(Server { map, saves });
    // The heap thaws after each checkpoint under a hold on writers. This one needs no privilege.
    orbit::allow_parking();
    let orbit = Orbit::new("checkpoint")?;

    let runtime = Runtime::new()?;
    let listener = runtime.block_on(async { UnixListener::bind(socket) });
    let listener = listener.map_err(|e| format!("cannot listen on {}: {e}", socket.display()))?;
    let shared = server.clone();
    runtime.spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(shared.clone().serve(client));
        }
    });
    println!("listening");

    loop {
        let asker = requests.recv_timeout(INTERVAL).ok();
        let outcome = match server.checkpoint(&orbit, path) {
            Ok(keys) => format!("SAVED {keys}"),
            Err(error) => format!("ERROR {}", error.to_string().escape_debug()),
        };
        println!("{outcome}");
        asker.map(|asker| asker.send(outcome));
    }
}

fn main() {
    if let Err(error) = run() {
        eprintln!("kv: {error}");
        std::process::exit(1);
    }
}
