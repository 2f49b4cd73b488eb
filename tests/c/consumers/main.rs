//! A program outside the workspace. `scripts/test-install` gives it its manifest.

use orbit::{Area, Orbit, collections::HashMap};

fn main() -> orbit::Result<()> {
    let mut accounts = Area::new(HashMap::new_in)?;
    accounts.insert(7, 100_i64);
    let auditor = Orbit::builder("auditor").spawn()?;
    let total = auditor.call_async(&accounts, |accounts| accounts.values().sum::<i64>())?;
    accounts.insert(8, 1);
    println!("the total is {}", total.wait()?);
    Ok(())
}
