//! Medians, their spread, and Markdown tables of them.

pub const HAPROXY: &str = "HAProxy";

/// The repeats of one measurement, in the order of the rounds.
#[derive(Clone, Default)]
pub struct Runs(pub Vec<f64>);

impl Runs {
    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    pub fn percentile(&self, share: f64) -> f64 {
        self.sorted()[((self.0.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.percentile(0.5)
    }

    /// Round by round, so that a slow spell of the machine falls on both sides.
    pub fn over(&self, base: &Runs) -> Runs {
        Runs(self.0.iter().zip(&base.0).map(|(own, base)| own / base).collect())
    }

    /// `median (least–most)`.
    pub fn show(&self, decimals: usize) -> String {
        let sorted = self.sorted();
        let (least, most) = (sorted[0], sorted[sorted.len() - 1]);
        format!("{:.decimals$} ({least:.decimals$}–{most:.decimals$})", self.median())
    }
}

/// Measures each of `count` things in turn, `rounds` times after one round of warming up. Each round starts with
/// another, so that none always follows the same neighbour.
pub fn interleave<const N: usize>(
    count: usize,
    rounds: u32,
    mut measure: impl FnMut(usize) -> anyhow::Result<[f64; N]>,
) -> anyhow::Result<Vec<[Runs; N]>> {
    together(count, rounds, |order| order.iter().map(|index| measure(*index)).collect())
}

/// Like [`interleave`], for things that are measured together. `measure` answers in the order that it is given.
pub fn together<const N: usize>(
    count: usize,
    rounds: u32,
    mut measure: impl FnMut(&[usize]) -> anyhow::Result<Vec<[f64; N]>>,
) -> anyhow::Result<Vec<[Runs; N]>> {
    let mut all = vec![std::array::from_fn(|_| Runs::default()); count];
    for round in 0..=rounds as usize {
        let order: Vec<usize> = (0..count).map(|turn| (turn + round) % count).collect();
        for (&index, values) in order.iter().zip(measure(&order)?) {
            all[index].iter_mut().zip(values).filter(|_| round > 0).for_each(|(runs, value)| runs.0.push(value));
        }
    }
    Ok(all)
}

pub fn table(title: &str, heading: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    println!("\n### {title}\n\n| {} |\n|{}", heading.join(" | "), "---|".repeat(heading.len()));
    for row in rows {
        println!("| {} |", row.join(" | "));
    }
}

/// Shows runs against those of the HAProxy with the lowest median.
pub fn against_haproxy<'a>(names: impl Iterator<Item = &'a str>, runs: &[&Runs]) -> impl Fn(&Runs) -> String {
    let haproxies = names.zip(runs).filter(|(name, _)| name.starts_with(HAPROXY)).map(|(_, runs)| *runs);
    let base = haproxies.min_by(|a, b| a.median().total_cmp(&b.median()));
    move |own| base.map_or("-".to_owned(), |base| own.over(base).show(2))
}
