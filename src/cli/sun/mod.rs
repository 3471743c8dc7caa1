//! Turns the settings of a Sun Identity Server or OpenAM SAML service into `gateway.toml`.

mod output;

mod entries;

mod partner;
mod site;

use entries::Input;

pub use output::Import;

pub fn import_sun(text: &str) -> Result<Import, String> {
    let mut input = Input::read(text);
    if input.sites.is_empty() && input.partners.is_empty() && input.post_to_target.is_empty() {
        return Err("no line is a Site ID (instanceID=...|siteid=...), a Trusted Partner Site \
                    (SourceID=...|...) or a URL"
            .to_owned());
    }
    let mut out = Import::default();
    out.comment("Made by `samlgate import-sun`. Settle each TODO, then run `samlgate check`.");
    for problem in &input.problems {
        out.todo(problem);
    }
    let versions = partner::DefaultVersions::take(&mut input.settings);
    site::write(&mut input, &mut out);
    partner::write_all(&mut input, &versions, &mut out);
    Ok(out)
}
