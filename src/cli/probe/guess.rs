//! Tells from their names what links, fields and cookies are for.

use url::{Position, Url};

use crate::config::LoginFields;
use crate::delivery::form_login::page::{FieldKind, HtmlForm};
use crate::delivery::form_login::words::{has_any, means_logout};

const USER_WORDS: [&str; 6] = ["user", "login", "mail", "account", "uid", "benutzer"];

/// A value as long as this is taken for a token or a hash.
const TOKEN_LENGTH: usize = 16;

pub fn login_fields(form: &HtmlForm) -> Option<LoginFields> {
    let password = form.password_field()?;
    let earlier = form.fields.iter().take_while(|field| field.name != *password);
    let texts = earlier.filter(|field| field.kind == FieldKind::Text && !field.name.is_empty());
    let user = texts.clone().find(|field| has_any(&field.name, &USER_WORDS)).or(texts.last())?;
    Some(LoginFields { user: user.name.clone(), password: password.clone() })
}

/// For `cookies`. The end of many names depends on the host, or on the process.
pub fn cookie_pattern(name: &str) -> String {
    if name.starts_with("ASPSESSIONID") {
        return "ASPSESSIONID*".to_owned();
    }
    let stem = name.trim_end_matches(|digit| matches!(digit, '0'..='9' | 'a'..='f'));
    if stem.is_empty() || name.len() - stem.len() < TOKEN_LENGTH {
        name.to_owned()
    } else {
        format!("{stem}*")
    }
}

/// The path and query, without what differs from one visit to the next.
pub fn lasting_part(url: &Url) -> String {
    with_parameters(url, |pair| {
        let value = pair.split_once('=').map_or("x", |(_, value)| value);
        let is_token =
            value.len() >= TOKEN_LENGTH && value.contains(|digit: char| digit.is_ascii_digit());
        !value.is_empty() && !is_token
    })
}

/// For `logout`, which must match the link on any page.
pub fn logout_part(url: &Url) -> String {
    if means_logout(&url[Position::BeforePath..Position::AfterQuery]) {
        with_parameters(url, means_logout)
    } else {
        lasting_part(url)
    }
}

fn with_parameters(url: &Url, keep: impl Fn(&str) -> bool) -> String {
    let path = url.path().split(';').next().unwrap_or_default();
    let kept: Vec<_> = url
        .query()
        .into_iter()
        .flat_map(|query| query.split('&'))
        .filter(|pair| keep(pair))
        .collect();
    if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) }
}

/// The folder of a path. A last segment with no dot counts as one.
pub fn folder_of(path: &str) -> String {
    match path.rsplit_once('/') {
        Some((folder, last)) if last.is_empty() || last.contains('.') => format!("{folder}/"),
        _ => format!("{path}/"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::form_login::page::Page;

    #[test]
    fn the_user_field_is_found_by_its_name_or_its_place() {
        for (inputs, expected) in [
            ("<input name=a><input name=b><input type=password name=p><input name=c>", Some("b")),
            (
                "<input type=email name=eMail><input name=domain><input type=password name=p>",
                Some("eMail"),
            ),
            ("<input type=hidden name=user><input type=password name=p>", None),
            ("<input name=u><input type=password name=p><input type=password name=again>", None),
        ] {
            let page = Page::read(format!("<form>{inputs}</form>").as_bytes(), "text/html");
            assert_eq!(
                login_fields(&page.forms[0]).map(|fields| fields.user).as_deref(),
                expected,
                "{inputs}"
            );
        }
    }

    #[test]
    fn the_changing_end_of_a_cookies_name_is_left_open() {
        for (name, expected) in [
            ("JSESSIONID", "JSESSIONID"),
            ("DW68700bfd16c2027de7de74a5a8202a6f", "DW*"),
            ("ASPSESSIONIDQCTRBDAB", "ASPSESSIONID*"),
            ("68700bfd16c2027de7de74a5a8202a6f", "68700bfd16c2027de7de74a5a8202a6f"),
        ] {
            assert_eq!(cookie_pattern(name), expected);
        }
    }

    #[test]
    fn a_logout_link_loses_its_page_and_its_token() {
        for (link, expected) in [
            ("/doku.php?id=start&do=logout&sectok=1", "/doku.php?do=logout"),
            ("/sign_out;jsessionid=1?next=/a", "/sign_out"),
            ("/index.php?op=7&sid=0123456789abcdef0", "/index.php?op=7"),
        ] {
            assert_eq!(logout_part(&format!("http://app{link}").parse().unwrap()), expected);
        }
    }
}
