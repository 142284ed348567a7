//! Reads the table of figures in docs/recipes.md, which is what the tests assert.

/// The text of the page.
pub const PAGE: &str = include_str!("../../../../docs/recipes.md");

const HEADER: &str =
    "| Client | Users' binds | Other operations, without the proxy | Spared, at least |";

/// One row of the table.
pub struct Figures {
    pub client: &'static str,
    pub users_binds: usize,
    /// About how many other operations the client sends.
    pub others: usize,
    /// The least percentage of those that the directory is spared.
    pub percent_spared: usize,
}

/// Returns the rows of the table.
pub fn all() -> Vec<Figures> {
    let rows = PAGE.lines().skip_while(|line| *line != HEADER).skip(2);
    rows.take_while(|line| line.starts_with('|')).map(parse_row).collect()
}

/// Returns the row of one client.
pub fn of(client: &str) -> Figures {
    let row = all().into_iter().find(|row| row.client == client);
    row.unwrap_or_else(|| panic!("docs/recipes.md has no figures for {client}"))
}

fn parse_row(row: &'static str) -> Figures {
    let cells: Vec<_> = row.trim_matches('|').split('|').map(str::trim).collect();
    let number = |column: usize| cells[column].replace([',', '%'], "").parse().unwrap();
    Figures {
        client: cells[0],
        users_binds: number(1),
        others: number(2),
        percent_spared: number(3),
    }
}
