//! Settings as TOML.

use serde_json::Value;

use super::keys::Key;
use super::{Config, VERSION, network_name};

const PREFACE: &str = "\
# Each key below is shown with its default. To change one, remove the # before it and restart.
# The variable ARKTOWER_SECTION_KEY overrides this file, and section.key=value on the command line
# overrides both. Amounts look like 21000, \"21_000 sat\" or \"0.00021 BTC\".

";

impl Config {
    /// The settings in effect, with secrets hidden.
    pub fn to_toml(&self) -> String {
        self.render(|key, field| match self.value(&key.name) {
            Value::Null => format!("# {field} is not set\n"),
            _ if key.is_secret() => format!("# {field} is set, and hidden here\n"),
            value => format!("{field} = {}\n", literal(value)),
        })
    }

    /// The file that `init` writes. Defaults are comments, so that a later release can mend them.
    pub(crate) fn template(&self) -> String {
        let entry = |key: &Key, field: &str| {
            let line = match (self.given.get(&key.name), &key.default) {
                (Some(value), _) => format!("{field} = {}", literal(value)),
                (None, Value::Null) => format!("# {field} = \"\""),
                (None, default) => format!("# {field} = {}", literal(default)),
            };
            format!("\n# {}\n{line}\n", key.help)
        };
        format!("{PREFACE}{}", self.render(entry))
    }

    fn render(&self, entry: impl Fn(&Key, &str) -> String) -> String {
        let (role, network) = (self.role, network_name(self.network));
        let mut text = format!("version = {VERSION}\nrole = \"{role}\"\nnetwork = \"{network}\"\n");
        let mut current = "";
        for key in &self.keys {
            let (section, field) = key.parts();
            if std::mem::replace(&mut current, section) != section {
                text += &format!("\n[{section}]\n");
            }
            text += &entry(key, field);
        }
        text
    }
}

fn literal(value: &Value) -> String {
    toml::Value::try_from(value).map(|value| value.to_string()).unwrap_or_default()
}
