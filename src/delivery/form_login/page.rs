//! The forms and links of an HTML page, as a browser without scripts would read them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;

use encoding_rs::Encoding;
use lol_html::html_content::Element;
use lol_html::{HtmlRewriter, Settings, element, text};
use regex::bytes::Regex;

use crate::config::LoginFields;

/// The parser goes through all of a tag's attributes for each one that is read.
const MAX_ATTRIBUTES: usize = 100;

pub struct Page {
    pub encoding: &'static Encoding,
    pub base: Option<String>,
    pub forms: Vec<HtmlForm>,
    pub links: Vec<Anchor>,
}

pub struct Anchor {
    pub href: String,
    pub text: String,
}

pub struct HtmlForm {
    pub action: String,
    pub is_posted: bool,
    accept_charset: Option<&'static Encoding>,
    pub fields: Vec<FormField>,
    is_open: bool,
}

pub struct FormField {
    pub name: String,
    pub value: String,
    pub kind: FieldKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FieldKind {
    Text,
    Password,
    Submit,
    Select,
    Other,
}

/// Far cheaper than parsing, and false for nearly every page.
pub fn may_have_password_field(html: &[u8]) -> bool {
    static TYPE: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"(?i-u)=\s*["']?password"#).ok());
    TYPE.as_ref().is_none_or(|pattern| pattern.is_match(html))
}

impl Page {
    pub fn read(html: &[u8], content_type: &str) -> Self {
        let declared = charset_in(content_type.as_bytes())
            .or_else(|| charset_in(html.get(..2048).unwrap_or(html)));
        let (html, encoding, _) = declared.unwrap_or(encoding_rs::WINDOWS_1252).decode(html);
        let page = Rc::new(RefCell::new(Self {
            encoding,
            base: None,
            forms: Vec::new(),
            links: Vec::new(),
        }));
        let settings = Settings::new()
            .with_strict(false)
            .append_element_content_handler(element!(
                "base, a, form, input, button, select, option",
                |element| {
                    if element.attributes().len() <= MAX_ATTRIBUTES {
                        page.borrow_mut().add(element);
                        close_at_end_tag(element, &page);
                    }
                    Ok(())
                }
            ))
            .append_element_content_handler(text!("a[href]", |piece| {
                if let Some(link) = page.borrow_mut().links.last_mut() {
                    link.text.push_str(piece.as_str());
                }
                Ok(())
            }));
        let mut parser = HtmlRewriter::new(settings, |_: &[u8]| ());
        // What was read before an error still counts.
        let _ = parser.write(html.as_bytes());
        drop(parser);
        page.replace(Self { encoding, base: None, forms: Vec::new(), links: Vec::new() })
    }

    /// A form to change a password has several password fields.
    pub fn login_form(&self, names: &LoginFields) -> Option<&HtmlForm> {
        self.forms.iter().find(|form| {
            form.password_field() == Some(&names.password)
                && form.fields.iter().any(|field| field.name == names.user)
        })
    }

    fn add(&mut self, element: &Element) {
        let attribute = |name| {
            element
                .get_attribute(name)
                .map(|value| html_escape::decode_html_entities(&value).into_owned())
        };
        let form =
            self.forms.last_mut().filter(|form| form.is_open && !element.has_attribute("disabled"));
        match (element.tag_name().as_str(), form) {
            ("base", _) => self.base = self.base.take().or_else(|| attribute("href")),
            ("a", _) => self
                .links
                .extend(attribute("href").map(|href| Anchor { href, text: String::new() })),
            ("form", _) => self.forms.push(HtmlForm {
                action: attribute("action").unwrap_or_default(),
                is_posted: attribute("method")
                    .is_some_and(|method| method.eq_ignore_ascii_case("post")),
                accept_charset: attribute("accept-charset").and_then(|names| {
                    Encoding::for_label(names.split([' ', ',']).next()?.as_bytes())
                }),
                fields: Vec::new(),
                is_open: true,
            }),
            ("option", Some(form)) => {
                if let Some(select) =
                    form.fields.last_mut().filter(|field| matches!(field.kind, FieldKind::Select))
                    && (select.value.is_empty() || element.has_attribute("selected"))
                {
                    select.value = attribute("value").unwrap_or_default();
                }
            }
            (tag, Some(form)) => {
                let kind = attribute("type").unwrap_or_default().to_ascii_lowercase();
                let (kind, unstated_value) = match (tag, kind.as_str()) {
                    ("select", _) => (FieldKind::Select, ""),
                    (_, "button" | "reset" | "file" | "image") => return,
                    ("button", _) | (_, "submit") => (FieldKind::Submit, ""),
                    (_, "checkbox" | "radio") if element.has_attribute("checked") => {
                        (FieldKind::Other, "on")
                    }
                    (_, "checkbox" | "radio") => return,
                    (_, "hidden") => (FieldKind::Other, ""),
                    (_, "password") => (FieldKind::Password, ""),
                    _ => (FieldKind::Text, ""),
                };
                let value = attribute("value").unwrap_or_else(|| unstated_value.to_owned());
                form.fields.push(FormField {
                    name: attribute("name").unwrap_or_default(),
                    value,
                    kind,
                });
            }
            (_, None) => {}
        }
    }
}

/// Only at its own end tag. Old pages open a form inside a table's row, and go on after that row.
fn close_at_end_tag(element: &mut Element, page: &Rc<RefCell<Page>>) {
    if element.tag_name() != "form" {
        return;
    }
    let page = Rc::clone(page);
    let _ = element.on_end_tag(Box::new(move |end| {
        if let Some(form) = page.borrow_mut().forms.last_mut().filter(|_| end.name() == "form") {
            form.is_open = false;
        }
        Ok(())
    }));
}

fn charset_in(text: &[u8]) -> Option<&'static Encoding> {
    static CHARSET: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(
            r#"(?i-u)(?:(?:<meta[^>]*|^[^<]*)charset|<\?xml[^>]*encoding)\s*=\s*["']?([\w-]+)"#,
        )
        .ok()
    });
    Encoding::for_label(CHARSET.as_ref()?.captures(text)?.get(1)?.as_bytes())
}

impl HtmlForm {
    /// Its name, if the form has just one.
    pub fn password_field(&self) -> Option<&String> {
        let mut all = self
            .fields
            .iter()
            .filter(|field| field.kind == FieldKind::Password && !field.name.is_empty());
        all.next().filter(|_| all.next().is_none()).map(|field| &field.name)
    }

    /// What pressing its button would send, with `filled` in place of the page's values.
    pub fn encode(&self, filled: &[(&str, &str)], page: &Page) -> String {
        let encoding = self.accept_charset.unwrap_or(page.encoding);
        // ASP.NET has one form for the whole page, in which a search button may come first.
        let password = self.fields.iter().position(|field| field.kind == FieldKind::Password);
        let mut buttons = self
            .fields
            .iter()
            .enumerate()
            .filter(|(_, field)| field.kind == FieldKind::Submit)
            .map(|(position, _)| position);
        let default_button =
            buttons.clone().find(|button| Some(*button) > password).or(buttons.next());
        let escape = |text: &str| {
            form_urlencoded::byte_serialize(&encoding.encode(text).0).collect::<String>()
        };
        let is_sent = |(position, field): &(usize, &FormField)| {
            !field.name.is_empty()
                && (field.kind != FieldKind::Submit || Some(*position) == default_button)
        };
        let pair = |(_, field): (usize, &FormField)| {
            let value = filled
                .iter()
                .find(|(name, _)| *name == field.name)
                .map_or(field.value.as_str(), |(_, value)| value);
            format!("{}={}", escape(&field.name), escape(value))
        };
        self.fields.iter().enumerate().filter(is_sent).map(pair).collect::<Vec<_>>().join("&")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_form_is_sent_as_a_browser_would_send_it() {
        let names = LoginFields { user: "u".to_owned(), password: "p".to_owned() };
        for (head, fields, expected) in [
            ("<form>", "", Some("u=%E9&p=x")),
            ("<meta charset=utf-8><form>", "", Some("u=%C3%A9&p=x")),
            ("<form accept-charset='UTF-8'>", "", Some("u=%C3%A9&p=x")),
            ("<form><input name=q></form><form>", "</form><input name=after>", Some("u=%E9&p=x")),
            (
                "<table><tr><form></tr>",
                "<input type=hidden name=t value='a&amp;&#43;'>",
                Some("u=%E9&p=x&t=a%26%2B"),
            ),
            (
                "<form>",
                "<input type=checkbox name=a><input type=radio name=b checked><input name=c \
                 disabled>",
                Some("u=%E9&p=x&b=on"),
            ),
            (
                "<form>",
                "<button name=go value=1></button><input type=submit name=cancel>",
                Some("u=%E9&p=x&go=1"),
            ),
            (
                "<form>",
                "<select name=d><option value=1><option value=2 selected><option value=3></select>",
                Some("u=%E9&p=x&d=2"),
            ),
            ("<form>", "<input type=password name=again>", None),
            ("<!-- <form>", "-->", None),
        ] {
            let html = format!("{head}<input name=u><INPUT TYPE=Password NAME=p>{fields}");
            assert!(may_have_password_field(html.as_bytes()));
            let page = Page::read(html.as_bytes(), "text/html");
            let sent =
                page.login_form(&names).map(|form| form.encode(&[("u", "é"), ("p", "x")], &page));
            assert_eq!(sent.as_deref(), expected, "{html}");
        }
    }
}
