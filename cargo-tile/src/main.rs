//! `cargo tile`: builds, tests, inspects and ships tile kernels.

mod audit;
mod bench;
mod build;
mod cargo;
mod doctor;
mod explain;
mod export;
mod html;
mod kernels;
mod measure;
mod package;
mod plan;
mod progress;
mod scaffold;
mod setup;
mod terminal;
mod test;
mod tune;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Builds, tests, inspects and ships tile kernels.
#[derive(Parser)]
#[command(name = "cargo-tile", bin_name = "cargo tile", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    New(scaffold::New),
    Init(scaffold::Init),
    Build(build::Build),
    Test(test::Test),
    Bench(bench::Bench),
    Plan(plan::Plan),
    Explain(explain::Explain),
    Tune(tune::Tune),
    #[command(hide = true)]
    Worker(measure::worker::Worker),
    Setup(setup::Setup),
    Doctor(doctor::Doctor),
    Audit(audit::Audit),
    Package(package::Package),
    Export(export::Export),
    Stubgen(export::Stubgen),
}

/// Exits with 1 when what was checked falls short, and with 2 when the command could not be done.
fn main() -> ExitCode {
    // Cargo passes its subcommand's name first.
    let arguments = std::env::args_os().enumerate();
    let arguments = arguments.filter(|(at, argument)| *at != 1 || argument != "tile");
    let passed = match Cli::parse_from(arguments.map(|(_, argument)| argument)).command {
        Command::New(command) => command.run(),
        Command::Init(command) => command.run(),
        Command::Build(command) => command.run(),
        Command::Test(command) => command.run(),
        Command::Bench(command) => command.run(),
        Command::Explain(command) => command.run(),
        Command::Plan(command) => command.run(),
        Command::Tune(command) => command.run(),
        Command::Worker(command) => command.run(),
        Command::Setup(command) => command.run(),
        Command::Doctor(command) => command.run(),
        Command::Audit(command) => command.run(),
        Command::Package(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Stubgen(command) => command.run(),
    };
    match passed {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {}", terminal::printable(&format!("{error:#}")));
            ExitCode::from(2)
        }
    }
}
