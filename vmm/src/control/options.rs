//! The options that concern tools, from the program and from its environment.

use crate::{Config, CrashDumps, Error, Result, os::variable};

/// What is settled for tools when an orbit is made.
#[derive(Debug)]
pub(crate) struct Options {
    /// How the socket's name starts, unless the orbit is hidden from it.
    pub(crate) socket: Option<String>,
    pub(crate) dumps: Option<CrashDumps>,
}

/// Reads a number of bytes such as `4096`, `64K`, `512M` or `2GiB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let unit = unit.to_ascii_uppercase();
    let unit = unit
        .strip_suffix("IB")
        .or(unit.strip_suffix('B'))
        .unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"]
        .iter()
        .position(|known| *known == unit);
    (digits.parse::<u64>().ok().zip(power))
        .and_then(|(number, power)| number.checked_mul(1 << (10 * power)))
        .ok_or_else(|| format!("{text:?} is not a size: write it as 4096, 64K, 512M or 2G"))
}

/// How the abstract names of control sockets start. The pid, a slash and a random number follow.
pub fn socket_prefix() -> Result<String> {
    let group = variable("ORBIT_SOCKET_GROUP").unwrap_or_else(|| "default".into());
    let plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    match group
        .to_str()
        .filter(|group| group.len() <= 64 && group.chars().all(plain))
    {
        Some(group) => Ok(format!("{}{group}/", orbit_syscalls::CONTROL_SOCKET_PREFIX)),
        None => Err(Error::Invalid(format!(
            "ORBIT_SOCKET_GROUP is {group:?}: use up to 64 letters, digits, dots, dashes and underscores"
        ))),
    }
}

/// The environment can turn the socket off but not on, and has the last word on cores.
pub(crate) fn apply_environment(config: &Config) -> Result<Options> {
    let off = match variable("ORBIT_SOCKET") {
        None => false,
        Some(value) if value == "on" || value == "1" => false,
        Some(value) if value == "off" || value == "0" => true,
        Some(value) => {
            return Err(Error::Invalid(format!(
                "ORBIT_SOCKET is {value:?}: it must be on or off"
            )));
        }
    };
    let mut dumps = config.crash_dumps.clone();
    if let Some(directory) = variable("ORBIT_DUMP_DIR") {
        let limit = dumps.map_or(CrashDumps::DEFAULT_LIMIT, |dumps| dumps.limit);
        dumps = Some(CrashDumps::new(directory, limit));
    }
    if let Some(dumps) = &mut dumps {
        if let Some(limit) = variable("ORBIT_DUMP_LIMIT") {
            dumps.limit = parse_size(&limit.to_string_lossy())
                .map_err(|problem| Error::Invalid(format!("ORBIT_DUMP_LIMIT: {problem}")))?;
        }
        // Daemons change their directory.
        dumps.directory = std::path::absolute(&dumps.directory).map_err(|error| {
            Error::Invalid(format!(
                "cannot use {:?} for cores: {error}",
                dumps.directory
            ))
        })?;
    }
    Ok(Options {
        socket: (!off && !config.hidden).then(socket_prefix).transpose()?,
        dumps,
    })
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn sizes_take_binary_units_and_refuse_the_rest() {
        for (text, size) in [("0", 0), ("7B", 7), ("64k", 64 << 10), ("2GiB", 2 << 30)] {
            assert_eq!(parse_size(text), Ok(size));
        }
        for text in ["", "M", "-1", "1.5G", "3X", "99999999T", "1é"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
