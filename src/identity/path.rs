//! The ways in which an app might read a request's path.
//!
//! Servers disagree on escapes, backslashes, `;parameters`, dot segments and letter case. We do
//! not know which server is behind us, so a decision must hold under every reading. For a path
//! that could climb or change its root, even that is too little: see `traversal`.

use std::collections::BTreeMap;

const MAX_READINGS: usize = 64;
/// Of all the readings together. Each step copies them, on a thread that forwards requests.
const MAX_BYTES: usize = 32 * 1024;

type Step = fn(&[u8]) -> Vec<u8>;

/// Steps that some servers take and others do not, in the order in which they are taken.
const STEPS: [Step; 13] = [
    |path| up_to(path, b";"),
    strip_parameters,
    |path| decode(path, |byte| !b"/\\".contains(&byte)),
    |path| decode(path, |_| true),
    |path| decode(path, |_| true),
    |path| up_to(path, b"\0?#"),
    |path| up_to(path, b";"),
    |path| path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect(),
    strip_parameters,
    |path| map_segments(path, trim_name),
    merge_slashes,
    resolve_dots,
    merge_slashes,
];

/// A path as one kind of server sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct NormalizedPath {
    path: Vec<u8>,
    ignores_case: bool,
}

/// Every reading of `path`, the most literal first, or `None` if there are absurdly many.
pub fn normalizations(path: &str) -> Option<Vec<NormalizedPath>> {
    let mut paths = vec![NormalizedPath::literal(path).path];
    if !is_plain(path) {
        let mut bytes = path.len();
        if bytes > MAX_BYTES {
            return None;
        }
        for step in STEPS {
            for index in 0..paths.len() {
                let changed = step(paths.get(index)?);
                if paths.contains(&changed) {
                    continue;
                }
                bytes += changed.len();
                paths.push(changed);
                if paths.len() > MAX_READINGS || bytes > MAX_BYTES {
                    return None;
                }
            }
        }
    }
    let both = |path: Vec<u8>| {
        let folded = NormalizedPath { path: fold_case(&path), ignores_case: true };
        [NormalizedPath { path, ignores_case: false }, folded]
    };
    Some(paths.into_iter().flat_map(both).collect())
}

impl NormalizedPath {
    /// Decodes only what a URL cannot carry bare, on which all servers agree.
    pub fn literal(path: &str) -> Self {
        let must_be_escaped = |byte: u8| !byte.is_ascii() || b" \"<>`{}".contains(&byte);
        Self { path: decode(path.as_bytes(), must_be_escaped), ignores_case: false }
    }

    /// Whether this path is `prefix` or lies below it, by whole segments.
    pub fn is_within(&self, prefix: &NormalizedPath) -> bool {
        self.below(prefix).is_some()
    }

    /// Whether the `configured` path is this one or lies below it, by whole segments.
    pub fn contains(&self, configured: &NormalizedPath) -> bool {
        let is_below =
            |path: &[u8]| matches!(path.strip_prefix(self.stem()), Some([] | [b'/', ..]));
        if self.ignores_case {
            is_below(&fold_case(&configured.path))
        } else {
            is_below(&configured.path)
        }
    }

    /// What follows `prefix`: nothing, or a slash and more.
    pub fn below(&self, prefix: &NormalizedPath) -> Option<&[u8]> {
        let prefix = prefix.stem();
        let rest = match (self.ignores_case, prefix.is_ascii()) {
            (false, _) => self.path.strip_prefix(prefix)?,
            (true, false) => self.path.strip_prefix(fold_case(prefix).as_slice())?,
            (true, true) => {
                let (start, rest) = self.path.split_at_checked(prefix.len())?;
                start.eq_ignore_ascii_case(prefix).then_some(rest)?
            }
        };
        matches!(rest, [] | [b'/', ..]).then_some(rest)
    }

    /// The path without its final slash, which makes no difference to a prefix.
    pub fn stem(&self) -> &[u8] {
        self.path.strip_suffix(b"/").unwrap_or(&self.path)
    }
}

/// Finds the longest prefix that a path lies within, without trying each in turn.
#[derive(Default)]
pub struct Prefixes {
    exact: BTreeMap<Vec<u8>, usize>,
    folded: BTreeMap<Vec<u8>, usize>,
    longest: usize,
}

impl Prefixes {
    /// Returns the value of an earlier prefix that differs at most in letter case.
    pub fn insert(&mut self, prefix: &NormalizedPath, value: usize) -> Option<usize> {
        let folded = fold_case(prefix.stem());
        self.longest = self.longest.max(folded.len()).max(prefix.stem().len());
        self.exact.insert(prefix.stem().to_vec(), value);
        self.folded.insert(folded, value)
    }

    pub fn find(&self, normalized: &NormalizedPath) -> Option<usize> {
        let known = if normalized.ignores_case { &self.folded } else { &self.exact };
        let path = &normalized.path;
        let ends = (0..=path.len().min(self.longest))
            .filter(|&end| matches!(path.get(end), None | Some(b'/')));
        ends.rev().find_map(|end| known.get(path.get(..end)?).copied())
    }
}

pub(super) fn is_plain(path: &str) -> bool {
    path.bytes().all(|byte| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'/' | b'.' | b'_' | b'-' | b'~')
    }) && !path.as_bytes().windows(2).any(|pair| matches!(pair, [b'/' | b'.', b'/']))
        && !path.ends_with('.')
}

fn fold_case(path: &[u8]) -> Vec<u8> {
    if path.is_ascii() {
        return path.to_ascii_lowercase();
    }
    super::case::fold_case(&String::from_utf8_lossy(path)).into_bytes()
}

/// Decodes the wanted `%XX` escapes, and IIS's `%u00XX`.
fn decode(mut rest: &[u8], wanted: fn(u8) -> bool) -> Vec<u8> {
    if !rest.contains(&b'%') {
        return rest.to_vec();
    }
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    let mut path = Vec::with_capacity(rest.len());
    while let Some((&first, after_first)) = rest.split_first() {
        let escape = match rest {
            [b'%', b'u' | b'U', b'0', b'0', high, low, after @ ..]
            | [b'%', high, low, after @ ..] => {
                hex(high).zip(hex(low)).map(|(high, low)| ((high * 16 + low) as u8, after))
            }
            _ => None,
        };
        let (byte, after) =
            escape.filter(|(byte, _)| wanted(*byte)).unwrap_or((first, after_first));
        path.push(byte);
        rest = after;
    }
    path
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
}

fn map_segments(path: &[u8], shorten: impl Fn(&[u8]) -> &[u8]) -> Vec<u8> {
    let mut mapped = Vec::with_capacity(path.len() + 1);
    for segment in segments(path) {
        if !segment.is_empty() {
            mapped.extend_from_slice(shorten(segment));
        }
        mapped.push(b'/');
    }
    mapped.pop();
    mapped
}

fn before<'a>(bytes: &'a [u8], ends: &[u8]) -> &'a [u8] {
    let end = ends.iter().filter_map(|&end| memchr::memchr(end, bytes)).min();
    end.and_then(|end| bytes.get(..end)).unwrap_or(bytes)
}

fn up_to(path: &[u8], ends: &[u8]) -> Vec<u8> {
    before(path, ends).to_vec()
}

fn strip_parameters(path: &[u8]) -> Vec<u8> {
    if !path.contains(&b';') {
        return path.to_vec();
    }
    map_segments(path, |segment| before(segment, b";"))
}

/// Java trims spaces and control bytes. Windows also ignores final dots, and a `:stream`.
fn trim_name(segment: &[u8]) -> &[u8] {
    let mut name = before(segment, b":");
    while let [..=b' ', rest @ ..] = name {
        name = rest;
    }
    while let [rest @ .., b'.' | ..=b' '] = name
        && name != b".."
    {
        name = rest;
    }
    name
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|next, last| (*next, *last) == (b'/', b'/'));
    merged
}

fn resolve_dots(path: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for segment in segments(path).skip(1) {
        match segment {
            b"." => {}
            b".." => drop(kept.pop()),
            name => kept.push(name),
        }
    }
    [b"/".as_slice(), &kept.join(&b'/')].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn how_many_within(path: &str, prefix: &str) -> (usize, usize) {
        let all = normalizations(path).unwrap();
        (
            all.iter().filter(|one| one.is_within(&NormalizedPath::literal(prefix))).count(),
            all.len(),
        )
    }

    #[test]
    fn some_reading_finds_a_disguised_path() {
        for path in [
            "/static/../admin/x",
            "/static/%2e%2e/admin",
            "/static/..%2fadmin",
            "/static/..;/admin",
            "/static\\..\\admin",
            "/static/%252e%252e/admin",
            "//admin",
            "/./admin",
            "/admin;a=b/x",
            "/ADMIN",
            "/%61dmin",
            "/admin.",
            "/admin%20/x",
            "/%20admin/x",
            "/admin%1f/x",
            "/static/../admin/users;/../../static/x",
            "/admin%00.png",
            "/%u0061dmin",
            "/admin::$INDEX_ALLOCATION/x",
            "/adm%C4%B1n",
            "/static//../admin",
            "/a%2fb/%2e%2e/admin",
        ] {
            let (within, all) = how_many_within(path, "/admin/");
            assert!(0 < within && within < all, "{path}: {within} of {all}");
        }
    }

    #[test]
    fn the_readings_of_a_long_path_are_bounded_in_size() {
        assert!(normalizations(&format!("/a%2Fb/{}", "x".repeat(8000))).is_some());
        assert!(normalizations(&format!("/a%2Fb/{}", "x".repeat(20_000))).is_none());
    }

    #[test]
    fn ordinary_paths_are_read_one_way() {
        for (path, prefix) in [
            ("/admin", "/admin/"),
            ("/admin/a%2Fb;jsessionid=1", "/admin"),
            ("/x", "/"),
            ("/my%20docs/caf%c3%a9/1", "/my docs/café/"),
            ("/Docs/A", "/Docs"),
        ] {
            let (within, all) = how_many_within(path, prefix);
            assert_eq!(within, all, "{path}");
        }
        assert_eq!(how_many_within("/administrator", "/admin").0, 0);
    }
}
