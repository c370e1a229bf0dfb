//! The manual and the OpenAPI document keep up with the code.

use arktower_daemon::{Config, Overrides, Role};

use crate::api::operations;
use crate::world::{World, repository_file};

#[test]
fn every_route_key_and_metric_is_in_the_manual() {
    let [api, configuration, monitoring] = ["api", "configuration", "monitoring"]
        .map(|page| repository_file(&format!("docs/{page}.md")));
    let mut metrics = String::new();
    for role in [Role::Member, Role::Operator] {
        let world = World::blind(role);
        let (_node, client) = world.start(&[]);
        for line in operations(&client) {
            assert!(api.contains(&format!("`{}`", line.trim_end_matches("/quote"))), "{line}");
        }
        let document = client.openapi().unwrap();
        for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
            let pointer = reference.split('"').next().unwrap();
            assert!(document.pointer(pointer).is_some(), "{pointer}");
        }

        let settings = Config::load(world.folder.path(), &Overrides::new()).unwrap().to_toml();
        for section in settings.split("\n[").skip(1) {
            let (section, lines) = section.split_once("]\n").unwrap();
            for field in
                lines.lines().filter_map(|line| line.trim_start_matches("# ").split(' ').next())
            {
                assert!(
                    configuration.contains(&format!("`{section}.{field}`")),
                    "{section}.{field}"
                );
            }
        }
        metrics += &client.metrics().unwrap();
    }

    let names: Vec<_> = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
        .collect();
    let problems = metrics.split("{problem=\"").skip(1).filter_map(|rest| rest.split('"').next());
    for word in problems.chain(names.iter().copied()) {
        assert!(monitoring.contains(&format!("`{word}`")), "{word}");
    }
    let alerts = repository_file("docs/examples/alerts.yml");
    let words = alerts.split(|c: char| !c.is_alphanumeric() && c != '_');
    for word in words.filter(|word| word.starts_with("arktower_")) {
        assert!(names.contains(&word), "{word}");
    }
}
