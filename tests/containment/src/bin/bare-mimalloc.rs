//! A program whose own allocator is not wrapped. It prints why it gets no orbit.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    for _ in 0..2 {
        match orbit::Orbit::builder("refused").spawn() {
            Err(orbit::Error::Unsupported(why)) => println!("{why}"),
            other => panic!("{other:?}"),
        }
    }
}
