//! Whether a symbol is the function that the user has named.

/// A name as given to `--fork-in`.
pub(super) struct Name<'a> {
    text: &'a str,
    /// What even a mangled symbol must contain, which spares demangling the rest.
    core: String,
}

/// A demangled name without its result, parameters, template arguments and tags.
fn bare(name: &str) -> String {
    let (mut depth, mut outside) = (0_usize, String::new());
    for letter in name.chars() {
        match letter {
            '(' | '<' | '[' => depth += 1,
            ')' | '>' | ']' => depth = depth.saturating_sub(1),
            _ if depth == 0 => outside.push(letter),
            _ => {}
        }
    }
    let is_name = |word: &&str| !["const", "volatile", "&", "&&"].contains(word);
    let name = outside.split_whitespace().rfind(is_name);
    name.unwrap_or_default().into()
}

impl<'a> Name<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let bare = bare(text);
        let last = bare.rsplit("::").next().unwrap_or_default();
        let is_word = last
            .bytes()
            .all(|it| it.is_ascii_alphanumeric() || it == b'_');
        let core = if is_word { last.into() } else { String::new() };
        Self { text, core }
    }

    pub(super) fn matches(&self, symbol: &str) -> bool {
        if !symbol.contains(&self.core) {
            return false;
        }
        // The compiler's copies and pieces of a function are named like `save.part.0`. Rust writes
        // two dots within a name.
        let original = match symbol.split_once('.') {
            Some((original, rest)) if !rest.starts_with('.') => original,
            _ => symbol,
        };
        [symbol, original].into_iter().any(|symbol| {
            let full = addr2line::demangle_auto(symbol.into(), None);
            let scope = bare(&full).strip_suffix(self.text).map(str::to_owned);
            let is_suffix = scope.is_some_and(|it| it.is_empty() || it.ends_with("::"));
            symbol == self.text || full == self.text || is_suffix
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Name;

    #[test]
    fn name_matches_whole_words_of_a_symbol() {
        let method = "_ZNK2db5Store4saveEi";
        for (name, symbol, matches) in [
            ("save", "save", true),
            ("save", "save.constprop.0", true),
            ("save", "save_all", false),
            ("save", "bgsave", false),
            ("save", method, true),
            ("Store::save", method, true),
            ("db::Store::save(int) const", method, true),
            (method, method, true),
            ("db::Store::save(long) const", method, false),
            ("Store", method, false),
            ("ore::save", method, false),
            ("db::save", "_ZN2db4saveIiEEvT_.cold", true),
            ("save", "_ZN12_GLOBAL__N_14saveEv", true),
            ("kv::save", "_ZN2kv4save17h0123456789abcdefE", true),
        ] {
            assert_eq!(Name::new(name).matches(symbol), matches, "{name} {symbol}");
        }
    }
}
