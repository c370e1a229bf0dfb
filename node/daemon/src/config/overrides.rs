//! Settings from the environment and the command line.

use std::fmt;

use super::Source;
use super::keys::SECTIONS;

/// Settings that take the place of the file's. A later one wins.
#[derive(Clone, Default)]
pub struct Overrides(pub(super) Vec<(Source, String)>);

impl Overrides {
    /// None.
    pub fn new() -> Self {
        Self::default()
    }

    /// Those in this process's environment.
    pub fn from_env() -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self::from_variables(std::env::vars_os().map(|(name, value)| (text(name), text(value))))
    }

    /// Those among `variables` that are named `ARKTOWER_SECTION_KEY`, for a section that exists.
    pub fn from_variables(variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let setting = |(name, value): (String, String)| {
            let rest = name.strip_prefix("ARKTOWER_")?.to_lowercase();
            let (section, key) = rest.split_once('_').filter(|(s, _)| SECTIONS.contains(s))?;
            Some((Source::Variable(name), format!("{section}.{key}={value}")))
        };
        Self(variables.into_iter().filter_map(setting).collect())
    }

    /// Adds `section.key=value`. An empty value stands for the default.
    #[must_use]
    pub fn with(mut self, setting: impl Into<String>) -> Self {
        self.0.push((Source::Flag, setting.into()));
        self
    }

    /// Adds several, as [`Overrides::with`] does.
    #[must_use]
    pub fn with_all(self, settings: impl IntoIterator<Item = impl Into<String>>) -> Self {
        settings.into_iter().fold(self, Self::with)
    }
}

impl fmt::Debug for Overrides {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Overrides").field("count", &self.0.len()).finish_non_exhaustive()
    }
}
