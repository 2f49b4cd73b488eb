//! A program whose own allocator is wrapped. It prints what its tasks work out.

use std::sync::Mutex;

#[global_allocator]
static ALLOCATOR: orbit::Allocator<mimalloc::MiMalloc> = orbit::Allocator::new(mimalloc::MiMalloc);

static FROM_THE_HOST: Mutex<Vec<u64>> = Mutex::new(Vec::new());

fn main() -> orbit::Result<()> {
    FROM_THE_HOST.lock().unwrap().extend(1..=10);
    let orbit = orbit::Orbit::builder("wrapped").spawn()?;
    for _ in 0..2 {
        // The task grows a block of mimalloc's, and frees it.
        let sum = orbit.call((), |()| {
            let mut numbers = std::mem::take(&mut *FROM_THE_HOST.lock().unwrap());
            numbers.extend(11..=1000);
            numbers.iter().sum::<u64>().to_string()
        })?;
        println!("{sum}");
        assert!(orbit.call::<_, ()>((), |()| panic!("restart")).is_err());
    }
    println!("{}", FROM_THE_HOST.lock().unwrap().iter().sum::<u64>());
    Ok(())
}
