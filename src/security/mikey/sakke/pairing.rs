//! The Tate-Lichtenbaum pairing (RFC 6508 3.2).
//!
//! The pairing is symmetric on the points of order q, so Miller's loop can run over the receiver's key and not over the
//! point in the message. The loop then runs once for each key, and each message costs only the evaluation of the loop's
//! lines.

use crypto_bigint::U1024;
use zeroize::Zeroizing;

use super::comb::Group;
use super::curve::{Affine, Field, ORDER, Point, Ratio, triple};

/// The lines of Miller's loop. Each step has the slope l, and the value l·Cx − Cy.
pub struct MillerLines(Zeroizing<Vec<[Field; 2]>>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum MillerStep {
    Double,
    Add,
}

impl MillerLines {
    /// Runs Miller's loop over `rsk`. Returns `None` for a point of small order.
    pub fn new(rsk: &Affine) -> Option<Self> {
        let (start, count) = (Point::from(*rsk), steps().count());
        // These are the slopes of the RFC, with z multiplied in. One inversion serves all the denominators.
        let (mut lines, mut denominators) = (zeroizing_vec(count), zeroizing_vec(count));
        steps().fold(start, |point @ Point { x, y, z }, step| {
            let (rise, run, next) = match step {
                MillerStep::Double => (triple(x.square() - z.square()), (y * z).double(), point.twice()),
                MillerStep::Add => (y - rsk.y * z, x - rsk.x * z, point.combine(&start)),
            };
            lines.push([rise * z, rise * x - y * run]);
            denominators.push(run * z);
            next
        });
        let mut products = zeroizing_vec(count);
        let product = denominators.iter().fold(Field::ONE, |product, denominator| {
            products.push(product);
            product * denominator
        });
        let mut inverse = product.invert().into_option()?;
        for ((line, denominator), earlier) in lines.iter_mut().zip(&*denominators).zip(&*products).rev() {
            let scale = inverse * earlier;
            (*line, inverse) = (line.map(|term| term * scale), inverse * denominator);
        }
        Some(Self(lines))
    }

    pub fn pair_with(&self, other: &Affine) -> Ratio {
        let value = steps().zip(&*self.0).fold(Ratio::IDENTITY, |value, (step, [slope, offset])| {
            let line = Ratio { real: *slope * other.x + offset, imaginary: other.y };
            if step == MillerStep::Double { value.twice() } else { value }.combine(&line)
        });
        value.twice().twice()
    }
}

/// The steps of Miller's loop, from the bits of q − 1 after the most significant bit.
fn steps() -> impl Iterator<Item = MillerStep> {
    let bits = ORDER.wrapping_sub(&U1024::ONE);
    let of_bit =
        move |bit| [MillerStep::Double, MillerStep::Add].into_iter().take(1 + usize::from(bits.bit_vartime(bit)));
    (0..bits.bit_width_vartime() - 1).rev().flat_map(of_bit)
}

/// A vector for `count` secrets. It never has to grow, so no reallocation leaves a copy behind.
fn zeroizing_vec<T: zeroize::Zeroize>(count: usize) -> Zeroizing<Vec<T>> {
    Zeroizing::new(Vec::with_capacity(count))
}
