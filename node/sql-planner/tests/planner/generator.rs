//! Random queries, with correlated subqueries in every place that can have one.

pub struct Generator {
    state: u64,
    aliases: usize,
    /// How many more subqueries, joins and set operations the query may have.
    spare: usize,
}

impl Generator {
    pub fn query_for(seed: u64) -> String {
        let mut generator =
            Self { state: seed.wrapping_mul(0x9e37_79b9_7f4a_7c15), aliases: 0, spare: 2 + seed as usize % 4 };
        generator.select(&[], 2)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.state >> 33) as usize % bound
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.below(choices.len())]
    }

    fn grows(&mut self, one_in: usize) -> bool {
        let grows = self.spare > 0 && self.below(one_in) == 0;
        self.spare -= usize::from(grows);
        grows
    }

    /// Half of the time, one of the innermost table's.
    fn column(&mut self, columns: &[String]) -> String {
        let among = if self.below(2) == 0 { columns.len().min(2) } else { columns.len() };
        if among == 0 { self.below(4).to_string() } else { columns[columns.len() - 1 - self.below(among)].clone() }
    }

    fn value(&mut self, columns: &[String]) -> String {
        if self.grows(4) {
            return match self.below(3) {
                0 => format!("({})", self.totals(columns, 1)),
                1 => format!("(({}) ORDER BY 1 {} LIMIT 1)", self.query(columns, 1), self.pick(&["ASC", "DESC"])),
                _ => {
                    self.spare += 1;
                    let condition = self.subquery_condition(columns);
                    format!("CASE WHEN ({condition}) IS NULL THEN 2 WHEN {} THEN 1 ELSE 0 END", self.condition(columns))
                }
            };
        }
        match self.below(8) {
            0 => self.below(4).to_string(),
            1 => format!("{} + {}", self.column(columns), self.column(columns)),
            _ => self.column(columns),
        }
    }

    fn subquery_condition(&mut self, columns: &[String]) -> String {
        self.spare = self.spare.saturating_sub(1);
        let test =
            self.pick(&["IN", "IN", "NOT IN", "> ANY", "<= ALL", "<> ANY", "= ALL", "EXISTS", "EXISTS", "NOT EXISTS"]);
        let left = if test.ends_with("EXISTS") { String::new() } else { self.value(columns) };
        format!("{left} {test} ({})", self.query(columns, 1))
    }

    fn condition(&mut self, columns: &[String]) -> String {
        match self.below(10) {
            0..=2 if self.spare > 0 => self.subquery_condition(columns),
            3 => format!("({} {} {})", self.condition(columns), self.pick(&["AND", "OR"]), self.condition(columns)),
            4 => format!("{} {}", self.value(columns), self.pick(&["IS NULL", "IS NOT NULL"])),
            5 if self.below(2) == 0 => format!("NOT ({})", self.condition(columns)),
            _ => {
                let comparison = self.pick(&["=", "=", "=", "<", ">=", "<>", "IS NOT DISTINCT FROM"]);
                format!("{} {comparison} {}", self.column(columns), self.value(columns))
            }
        }
    }

    /// Also its own columns.
    fn source(&mut self, outer: &[String]) -> (String, Vec<String>) {
        if self.grows(6) {
            let ((left, mut own), (right, more)) = (self.source(outer), self.source(outer));
            own.extend(more);
            let kind = self.pick(&["INNER", "LEFT", "LEFT", "RIGHT", "FULL"]);
            let spare = if kind == "FULL" { std::mem::take(&mut self.spare) } else { 0 };
            let on = self.condition(&[outer, &own].concat());
            self.spare += spare;
            return (format!("({left} {kind} JOIN {right} ON {on})"), own);
        }
        self.aliases += 1;
        let alias = format!("x{}", self.aliases);
        let text = if self.grows(6) {
            format!("({}) {alias} (a, b)", self.query(outer, 2))
        } else {
            format!("{} {alias}", self.pick(&["t", "t", "t", "u", "u", "u", "v", "v", "e"]))
        };
        (text, vec![format!("{alias}.a"), format!("{alias}.b")])
    }

    /// `FROM` and `WHERE`, and the columns in sight after them.
    fn rows(&mut self, outer: &[String]) -> (String, Vec<String>) {
        let (source, own) = self.source(outer);
        let columns = [outer, &own].concat();
        let filter = if self.below(5) == 0 { String::new() } else { format!(" WHERE {}", self.condition(&columns)) };
        (format!("FROM {source}{filter}"), columns)
    }

    fn aggregate(&mut self, columns: &[String]) -> String {
        match self.pick(&["*", "COUNT(", "COUNT(DISTINCT ", "MIN(", "MAX(", "SUM("]) {
            "*" => "COUNT(*)".to_owned(),
            start => format!("{start}{})", self.value(columns)),
        }
    }

    fn having(&mut self, columns: &[String]) -> String {
        if self.below(4) == 0 { format!(" HAVING {} < 3", self.aggregate(columns)) } else { String::new() }
    }

    fn totals(&mut self, outer: &[String], width: usize) -> String {
        let (rows, columns) = self.rows(outer);
        let items: Vec<_> =
            (0..width).map(|_| format!("{} + {}", self.aggregate(&columns), self.column(outer))).collect();
        format!("SELECT {} {rows}{}", items.join(", "), self.having(&columns))
    }

    fn select(&mut self, outer: &[String], width: usize) -> String {
        let (rows, columns) = self.rows(outer);
        if self.below(5) == 0 {
            let key = columns[columns.len() - 1 - self.below(2)].clone();
            let visible = [outer, std::slice::from_ref(&key)].concat();
            let items: Vec<_> = (0..width)
                .map(|_| if self.below(2) == 0 { self.aggregate(&columns) } else { self.value(&visible) })
                .collect();
            return format!("SELECT {} {rows} GROUP BY {key}{}", items.join(", "), self.having(&columns));
        }
        let mut item = |_| match self.below(12) {
            0 => format!("{} OVER (PARTITION BY {})", self.aggregate(&columns), self.column(&columns)),
            _ => self.value(&columns),
        };
        let items: Vec<_> = (0..width).map(&mut item).collect();
        format!("SELECT {}{} {rows}", self.pick(&["", "", "", "DISTINCT "]), items.join(", "))
    }

    fn query(&mut self, outer: &[String], width: usize) -> String {
        if self.grows(8) {
            let operator = self.pick(&["UNION", "UNION ALL", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]);
            return format!("({}) {operator} ({})", self.query(outer, width), self.query(outer, width));
        }
        match self.below(8) {
            0 => self.totals(outer, width),
            1 => format!(
                "{} ORDER BY {} LIMIT 2 OFFSET {}",
                self.select(outer, width),
                ["1", "1, 2"][width - 1],
                self.below(2)
            ),
            _ => self.select(outer, width),
        }
    }
}
