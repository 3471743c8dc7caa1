//! Writes commented TOML.

use toml::Value;

const WIDTH: usize = 96;

#[derive(Default)]
pub struct Import {
    pub toml: String,
    /// What could not be carried over, and what to do about it. Each is in the TOML too.
    pub todos: Vec<String>,
}

impl Import {
    pub(super) fn table(&mut self, header: &str) {
        self.toml += &format!("\n{header}\n");
    }

    pub(super) fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.toml += &format!("{key} = {}\n", value.into());
    }

    /// A line for the operator to complete or switch on.
    pub(super) fn suggest(&mut self, line: &str) {
        self.toml += &format!("# {}\n", line.replace(char::is_control, " "));
    }

    pub(super) fn comment(&mut self, text: &str) {
        let mut line = String::new();
        for word in text.split_whitespace() {
            if !line.is_empty() && line.len() + word.len() > WIDTH {
                self.suggest(std::mem::take(&mut line).trim_end());
            }
            line.extend([word, " "]);
        }
        self.suggest(line.trim_end());
    }

    pub(super) fn todo(&mut self, text: impl AsRef<str>) {
        self.comment(&format!("TODO: {}", text.as_ref()));
        self.todos.push(text.as_ref().replace(char::is_control, " "));
    }
}
