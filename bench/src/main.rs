//! Orbit's benchmarks. `bench/README.md` says how each figure is measured.
//!
//! This process only coordinates: it runs the same program again for each case, and gathers the rows.

mod baselines;
mod cases;
mod locks;
mod measure;
mod memory;
mod process;
mod report;
mod threaded;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Args, Parser, Subcommand};

use cases::{CASES, Case};
use measure::{Run, Settings};
use memory::Pages;
use process::Helper;
use report::{Outcome, Report, Style};

/// Measure what orbits cost, each case beside its baselines
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
#[command(
    after_help = "It exits with 1 if a case fails or gives a wrong result. A missed target is only reported."
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// The cases to run [default: all]
    #[arg(value_name = "CASE", value_parser = case_names())]
    cases: Vec<String>,
    /// Use small sizes and few rounds: this checks results, and its figures mean little
    #[arg(long)]
    quick: bool,
    /// Refuse the sizes that need more memory than this [default: what is available]
    #[arg(long, value_name = "MIB")]
    memory: Option<usize>,
    /// The directory for results.json and the plots
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
    #[command(flatten)]
    table: TableOptions,
}

#[derive(Args)]
struct TableOptions {
    /// Print the tables as Markdown
    #[arg(long)]
    markdown: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Print the results of an earlier run
    Report {
        /// The run's results.json
        file: PathBuf,
        /// Also draw its plots, in this directory
        #[arg(long, value_name = "DIR")]
        plots: Option<PathBuf>,
        #[command(flatten)]
        table: TableOptions,
    },
    #[command(hide = true, subcommand)]
    Serve(Role),
}

/// What a helper process does.
#[derive(Subcommand)]
enum Role {
    Case,
    Echo,
    Locks,
    Fork { bytes: usize, pages: Pages },
    Threaded { bytes: usize, pages: Option<Pages> },
}

fn case_names() -> PossibleValuesParser {
    let describe = |case: &Case| PossibleValue::new(case.name).help(case.title);
    PossibleValuesParser::new(CASES.iter().map(describe))
}

fn serve(role: Role) -> Result<()> {
    match role {
        Role::Case => process::serve(|(name, settings): (String, Settings)| {
            let case = CASES.iter().find(|case| case.name == name);
            let case = case.with_context(|| format!("there is no case {name:?}"))?;
            let mut run = Run::new(case, settings);
            if let Err(error) = (case.run)(&mut run) {
                match error.downcast_ref() {
                    Some(orbit::Error::Unavailable(why)) => {
                        run.refuse(format!("it needs KVM: {why}"))
                    }
                    _ => run.outcome.failure = Some(format!("{error:#}")),
                }
            }
            Ok(run.outcome)
        }),
        Role::Locks => locks::serve(),
        Role::Echo => baselines::serve_echo(),
        Role::Fork { bytes, pages } => baselines::serve_forks(bytes, pages),
        Role::Threaded { bytes, pages } => threaded::serve(bytes, pages),
    }
}

fn run_in_fresh_process(case: &Case, settings: Settings) -> Outcome {
    let outcome =
        Helper::start(&["case"], &[]).and_then(|mut helper| helper.ask(&(case.name, settings)));
    outcome.unwrap_or_else(|error| Outcome {
        failure: Some(format!("{error:#}")),
        ..Run::new(case, settings).outcome
    })
}

fn print(report: &Report, options: &TableOptions) -> Result<()> {
    let style = if options.markdown {
        Style::Markdown
    } else {
        Style::Text
    };
    match io::stdout().write_all(report.tables(style).as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot print the results"),
    }
}

fn make_directory(path: &Path) -> Result<()> {
    std::fs::create_dir_all(path).with_context(|| format!("cannot make the directory {path:?}"))
}

fn measure(cli: &Cli) -> Result<()> {
    let mut report = Report::new(cli.quick)?;
    make_directory(&cli.out)?;
    if cfg!(debug_assertions) && !cli.quick {
        eprintln!("This is a debug build. Add --release for figures that mean something.");
    }
    let settings = Settings {
        quick: cli.quick,
        memory: cli.memory.map(|mib| mib.saturating_mul(memory::MIB)),
    };
    let wanted =
        |case: &&Case| cli.cases.is_empty() || cli.cases.iter().any(|name| name == case.name);
    let cases: Vec<_> = CASES.iter().filter(wanted).collect();
    let file = cli.out.join("results.json");
    for (index, case) in cases.iter().enumerate() {
        eprintln!("[{}/{}] {}", index + 1, cases.len(), case.name);
        let started = Instant::now();
        let outcome = run_in_fresh_process(case, settings);
        match &outcome.failure {
            Some(failure) => eprintln!("    failed: {failure}"),
            None => eprintln!("    done in {:.1} s", started.elapsed().as_secs_f64()),
        }
        report.cases.push(outcome);
        // An interrupted run keeps the cases that it finished.
        report.write(&file)?;
    }
    print(&report, &cli.table)?;
    eprintln!("Wrote {}", file.display());
    draw(&report, &cli.out)?;
    let failed = report.cases.iter().filter(|case| case.failure.is_some());
    let failed: Vec<_> = failed.map(|case| case.name.as_str()).collect();
    ensure!(
        failed.is_empty(),
        "these cases failed: {}",
        failed.join(", ")
    );
    Ok(())
}

fn draw(report: &Report, directory: &Path) -> Result<()> {
    make_directory(directory)?;
    for (name, svg) in report.plots() {
        let file = directory.join(name);
        std::fs::write(&file, svg).with_context(|| format!("cannot write {file:?}"))?;
        eprintln!("Wrote {}", file.display());
    }
    Ok(())
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match cli.command {
        None => measure(&cli),
        Some(Command::Serve(role)) => serve(role),
        Some(Command::Report { file, plots, table }) => Report::read(&file).and_then(|report| {
            print(&report, &table)?;
            plots.map_or(Ok(()), |directory| draw(&report, &directory))
        }),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("orbit-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}
