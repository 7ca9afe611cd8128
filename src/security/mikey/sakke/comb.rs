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

/// The precomputed table for one element. Entry n is the sum of the teeth whose bits are set in n.
pub struct Comb<G>(Vec<G>);

impl<G: Group> Comb<G> {
    pub fn new(mut tooth: G) -> Self {
        let mut sums = vec![G::IDENTITY, tooth];
        for _ in 1..TEETH {
            tooth = (0..SPACING).fold(tooth, |tooth, _| tooth.twice());
            let with_tooth = Vec::from_iter(sums.iter().map(|sum| sum.combine(&tooth)));
            sums.extend(with_tooth);
        }
        Self(sums)
    }

    pub fn times(&self, scalar: &U1024) -> G {
        (0..SPACING).rev().fold(G::IDENTITY, |total, column| {
            // The time that `bit_vartime` takes depends on the position of the bit, and not on its value.
            let bit = |tooth| u32::from(scalar.bit_vartime(tooth * SPACING + column)) << tooth;
            let wanted: u32 = (0..TEETH).map(bit).sum();
            let pick = |picked: G, (number, sum)| picked.select(sum, Choice::from_u32_eq(number, wanted));
            total.twice().combine(&(0..).zip(&self.0).fold(G::IDENTITY, pick))
        })
    }
}
