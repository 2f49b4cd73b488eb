//! Helper processes: fresh copies of this program that answer one line of JSON with another.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail};
use serde::{Serialize, de::DeserializeOwned};

/// Dropping it waits until the process is gone, and its memory with it.
pub(crate) struct Helper {
    child: Child,
    pub(crate) input: ChildStdin,
    pub(crate) output: BufReader<ChildStdout>,
}

impl Helper {
    pub(crate) fn start(role: &[&str], variables: &[(&str, &str)]) -> Result<Self> {
        let mut child = Command::new(std::env::current_exe()?)
            .arg("serve")
            .args(role)
            .envs(variables.iter().copied())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start a helper process")?;
        Ok(Self {
            input: child.stdin.take().context("the helper has no input")?,
            output: BufReader::new(child.stdout.take().context("the helper has no output")?),
            child,
        })
    }

    pub(crate) fn ask<A: DeserializeOwned>(&mut self, question: &impl Serialize) -> Result<A> {
        let (question, mut answer) = (serde_json::to_string(question)? + "\n", String::new());
        if self.input.write_all(question.as_bytes()).is_err()
            || self.output.read_line(&mut answer)? == 0
        {
            bail!("a helper process ended early ({})", self.child.wait()?);
        }
        serde_json::from_str::<Result<A, String>>(&answer)?.map_err(anyhow::Error::msg)
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The helper's side. The process does not outlive its parent.
pub(crate) fn serve<Q: DeserializeOwned, A: Serialize>(
    mut answer: impl FnMut(Q) -> Result<A>,
) -> Result<()> {
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
    let mut line = String::new();
    while io::stdin().read_line(&mut line)? > 0 {
        let reply = answer(serde_json::from_str(&line)?).map_err(|error| format!("{error:#}"));
        writeln!(io::stdout(), "{}", serde_json::to_string(&reply)?)?;
        line.clear();
    }
    Ok(())
}
