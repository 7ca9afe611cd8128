//! Microbenchmarks of the cores' hot paths, run by `cargo bench`. `perf/compare` measures the whole server.

mod call;
mod plane;
mod wire;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

criterion::criterion_group!(
    cores,
    wire::sip,
    wire::xml,
    plane::registry,
    plane::arbitration,
    plane::forwarding,
    call::whole_call
);
criterion::criterion_main!(cores);
