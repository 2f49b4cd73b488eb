//! A model of a database's lock manager, after InnoDB's: the paper's running example.
//!
//! Client threads run transactions that lock records. Whenever one must wait, it has the wait-for
//! graph searched for a deadlock. Only where that search runs differs between the [`Detector`]s.

mod clients;
mod detector;
mod table;

pub(crate) use clients::{Load, Tally, serve};
pub(crate) use detector::Detector;
