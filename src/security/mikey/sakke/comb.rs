//! Multiplies a fixed group element by secret scalars in constant time, with the comb method of Lim and Lee.

use crypto_bigint::{Choice, U1024};

const TEETH: u32 = 6;
const SPACING: u32 = U1024::BITS.div_ceil(TEETH);

/// A group, in the mathematical sense, whose operation is `combine`.
pub trait Group: Copy {
    const IDENTITY: Self;

    fn combine(&self, other: &Self) -> Self;

    fn twice(&self) -> Self {
        self.combine(self)
    }

    /// Returns `other` if `choice` is true, and otherwise `self`, in constant time.
    fn select(&self, other: &Self, choice: Choice) -> Self;
}

/// The precomputed tables for one element. Entry n of a table is the sum of the table's teeth whose bits are set in n.
///
/// A multiplication takes one doubling for each column of a table. More tables therefore make a multiplication
/// quicker, but take more memory and more time to compute.
pub struct Comb<G, const TABLES: usize = 1>([Vec<G>; TABLES]);

impl<G: Group, const TABLES: usize> Comb<G, TABLES> {
    const COLUMNS: u32 = SPACING / TABLES as u32;

    pub fn new(element: G) -> Self {
        const { assert!(Self::COLUMNS * TABLES as u32 == SPACING) };
        let (mut tables, mut tooth) = (std::array::from_fn(|_| vec![G::IDENTITY]), element);
        for number in 0..TEETH as usize * TABLES {
            tooth = (0..Self::COLUMNS).filter(|_| number > 0).fold(tooth, |tooth, _| tooth.twice());
            let sums: &mut Vec<G> = &mut tables[number % TABLES];
            sums.extend(Vec::from_iter(sums.iter().map(|sum| sum.combine(&tooth))));
        }
        Self(tables)
    }

    pub fn times(&self, scalar: &U1024) -> G {
        (0..Self::COLUMNS).rev().fold(G::IDENTITY, |total, column| {
            (0..).zip(&self.0).fold(total.twice(), |total, (table, sums)| {
                // The time that `bit_vartime` takes depends on the position of the bit, and not on its value.
                let position = table * Self::COLUMNS + column;
                let bit = |tooth| u32::from(scalar.bit_vartime(tooth * SPACING + position)) << tooth;
                let wanted: u32 = (0..TEETH).map(bit).sum();
                let pick = |picked: G, (number, sum)| picked.select(sum, Choice::from_u32_eq(number, wanted));
                total.combine(&(0..).zip(sums).fold(G::IDENTITY, pick))
            })
        })
    }
}
