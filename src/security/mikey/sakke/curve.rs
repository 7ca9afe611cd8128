//! Parameter set 1 of RFC 6509: the curve y² = x³ − 3x, and the group PF_p that holds the values of its pairing. No
//! operation branches on its operands.

use crypto_bigint::modular::ConstMontyForm;
use crypto_bigint::{Choice, U1024, const_monty_params};
use zeroize::DefaultIsZeroes;

use super::comb::Group;

const P: &str = "\
    997ABB1F0A563FDA65C61198DAD0657A416C0CE19CB48261BE9AE358B3E01A2E\
    F40AAB27E2FC0F1B228730D531A59CB0E791B39FF7C88A19356D27F4A666A6D0\
    E26C6487326B4CD4512AC5CD65681CE1B6AFF4A831852A82A7CF3C521C3C09AA\
    9F94D6AF56971F1FFCE3E82389857DB080C5DF10AC7ACE87666D807AFEA85FEB";
const Q: &str = "\
    265EAEC7C2958FF69971846636B4195E905B0338672D20986FA6B8D62CF8068B\
    BD02AAC9F8BF03C6C8A1CC354C69672C39E46CE7FDF222864D5B49FD2999A9B4\
    389B1921CC9AD335144AB173595A07386DABFD2A0C614AA0A9F3CF14870F026A\
    A7E535ABD5A5C7C7FF38FA08E2615F6C203177C42B1EB3A1D99B601EBFAA17FB";
const BASE_X: &str = "\
    53FC09EE332C29AD0A7990053ED9B52A2B1A2FD60AEC69C698B2F204B6FF7CBF\
    B5EDB6C0F6CE2308AB10DB9030B09E1043D5F22CDB9DFA55718BD9E7406CE890\
    9760AF765DD5BCCB337C86548B72F2E1A702C3397A60DE74A7C1514DBA66910D\
    D5CFB4CC80728D87EE9163A5B63F73EC80EC46C4967E0979880DC8ABEAE63895";
const BASE_Y: &str = "\
    0A8249063F6009F1F9F1F0533634A135D3E82016029906963D778D821E141178\
    F5EA69F4654EC2B9E7F7F5E5F0DE55F66B598CCF9A140B2E416CFF0CA9E032B9\
    70DAE117AD547C6CCAD696B5B7652FE0AC6F1E80164AA989492D979FC5A4D5F2\
    13515AD7E9CB99A980BDAD5AD5BB4636ADB9B5706A67DCDE75573FD71BEF16D7";
const G: &str = "\
    66FC2A432B6EA392148F15867D623068C6A87BD1FB94C41E27FABE658E015A87\
    371E94744C96FEDA449AE9563F8BC446CBFDA85D5D00EF577072DA8F541721BE\
    EE0FAED1828EAB90B99DFB0138C7843355DF0460B4A9FD74B4F1A32BCAFA1FFA\
    D682C033A7942BCCE3720F20B9B7B0403C8CAE87B7A0042ACDE0FAB36461EA46";

const_monty_params!(Prime, U1024, P, "p");
const_monty_params!(Order, U1024, Q, "q, which is (p + 1) / 4");

pub type Field = ConstMontyForm<Prime, { U1024::LIMBS }>;
pub type Scalar = ConstMontyForm<Order, { U1024::LIMBS }>;

pub const ORDER: U1024 = U1024::from_be_hex(Q);
pub const POINT_SIZE: usize = 1 + 2 * U1024::BYTES;

/// A point of the curve in affine coordinates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Affine {
    pub x: Field,
    pub y: Field,
}

/// A point of the curve in projective coordinates, which stand for (x/z, y/z).
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub x: Field,
    pub y: Field,
    pub z: Field,
}

/// An element of PF_p. It is represented by an element of F_p², of which only the ratio of the two parts matters.
#[derive(Clone, Copy, Default)]
pub struct Ratio {
    pub real: Field,
    pub imaginary: Field,
}

impl DefaultIsZeroes for Affine {}
impl DefaultIsZeroes for Point {}
impl DefaultIsZeroes for Ratio {}

impl Affine {
    /// The base point P.
    pub fn base() -> Self {
        Self { x: Field::new(&U1024::from_be_hex(BASE_X)), y: Field::new(&U1024::from_be_hex(BASE_Y)) }
    }

    /// Decodes an uncompressed point. Returns `None` if the point is not on the curve.
    pub fn from_octets(octets: &[u8]) -> Option<Self> {
        let (x, y) = octets.strip_prefix(&[4]).filter(|_| octets.len() == POINT_SIZE)?.split_at(U1024::BYTES);
        let [x, y] =
            [x, y].map(|half| Some(U1024::from_be_slice(half)).filter(|number| *number < U1024::from_be_hex(P)));
        let (x, y) = (Field::new(&x?), Field::new(&y?));
        (y.square() == x.square() * x - triple(x)).then_some(Self { x, y })
    }

    pub fn octets(&self) -> Vec<u8> {
        [&[4], &self.x.retrieve().to_be_bytes()[..], &self.y.retrieve().to_be_bytes()[..]].concat()
    }
}

impl From<Affine> for Point {
    fn from(Affine { x, y }: Affine) -> Self {
        Self { x, y, z: Field::ONE }
    }
}

impl Point {
    /// `None` for the point at infinity.
    pub fn to_affine(self) -> Option<Affine> {
        let inverse = self.z.invert().into_option()?;
        Some(Affine { x: self.x * inverse, y: self.y * inverse })
    }
}

impl Group for Point {
    const IDENTITY: Self = Self { x: Field::ZERO, y: Field::ONE, z: Field::ZERO };

    /// The addition law of Renes, Costello and Batina (2016), with a = −3 and b = 0. The law has no special case among
    /// the points of order q.
    fn combine(&self, other: &Self) -> Self {
        let (xx, yy, zz) = (self.x * other.x, self.y * other.y, self.z * other.z);
        let xy = (self.x + self.y) * (other.x + other.y) - xx - yy;
        let xz = triple((self.x + self.z) * (other.x + other.z) - xx - zz);
        let yz = (self.y + self.z) * (other.y + other.z) - yy - zz;
        let (sum, difference, s, w) = (yy + xz, yy - xz, triple(xx - zz), triple(xx + triple(zz)));
        Self { x: xy * sum + yz * w, y: sum * difference - s * w, z: yz * difference + xy * s }
    }

    fn select(&self, other: &Self, choice: Choice) -> Self {
        Self {
            x: self.x.select(&other.x, choice),
            y: self.y.select(&other.y, choice),
            z: self.z.select(&other.z, choice),
        }
    }
}

impl Ratio {
    /// g, the pairing of P with itself.
    pub fn base() -> Self {
        Self { real: Field::ONE, imaginary: Field::new(&U1024::from_be_hex(G)) }
    }

    /// The element of F_p that represents this element (RFC 6508 2.1).
    pub fn value(&self) -> Option<U1024> {
        Some((self.imaginary * self.real.invert().into_option()?).retrieve())
    }
}

impl Group for Ratio {
    const IDENTITY: Self = Self { real: Field::ONE, imaginary: Field::ZERO };

    fn combine(&self, other: &Self) -> Self {
        let (reals, imaginaries) = (self.real * other.real, self.imaginary * other.imaginary);
        let all = (self.real + self.imaginary) * (other.real + other.imaginary);
        Self { real: reals - imaginaries, imaginary: all - reals - imaginaries }
    }

    fn twice(&self) -> Self {
        let Self { real, imaginary } = *self;
        Self { real: (real + imaginary) * (real - imaginary), imaginary: (real * imaginary).double() }
    }

    fn select(&self, other: &Self, choice: Choice) -> Self {
        Self { real: self.real.select(&other.real, choice), imaginary: self.imaginary.select(&other.imaginary, choice) }
    }
}

pub fn triple(value: Field) -> Field {
    value.double() + value
}
