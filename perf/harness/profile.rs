//! The `profile` command: records the server under a load with `perf`, and writes a flame graph.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use inferno::collapse::Collapse;
use inferno::collapse::perf::Folder;
use inferno::flamegraph;

use crate::error::Result;
use crate::process::{LOAD_CORE, Process};
use crate::servers::{CALLOUT, Callout};

const DEVICES: u32 = 200;

pub fn run(load: &[String]) -> Result<()> {
    let output = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/profile");
    std::fs::create_dir_all(&output)?;
    let [data, stacks, graph] = ["perf.data", "stacks.folded", "flame.svg"].map(|name| output.join(name));

    let server = Callout::start(DEVICES, "")?;
    let id = server.process.id().to_string();
    let config = server.folder.path().join("load.toml");
    let perf = Process::start(LOAD_CORE, &format!("perf record --quiet -F 4999 -g -p {id} -o {}", data.display()))?;
    Command::new(&*CALLOUT).args(["load", "--server-pid", &id, "--config"]).arg(config).args(load).status()?;
    perf.interrupt();
    perf.succeeds()?;

    let script = Command::new("perf").args(["script", "--no-inline", "-i"]).arg(&data).output()?;
    if script.stdout.is_empty() {
        return Err("perf has recorded nothing: it needs root, or a lower kernel.perf_event_paranoid".into());
    }
    Folder::default().collapse(&script.stdout[..], File::create(&stacks)?)?;
    let mut options = flamegraph::Options::default();
    options.title = format!("callout serve, under callout load {}", load.join(" "));
    flamegraph::from_files(&mut options, &[stacks], File::create(&graph)?)?;
    println!("Wrote {}", graph.display());
    Ok(())
}
