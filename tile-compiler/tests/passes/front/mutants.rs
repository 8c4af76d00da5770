//! The build script sees a kernel before rustc does, so the front end meets every half-made edit.

use super::lower;

/// Every token stands between spaces.
const SOURCE: &str = "
    const TABLE : [ f32 ; 2 ] = [ 0.5 , - 1.0 ] ;
    const fn twice ( n : usize ) -> usize { n * 2 }
    #[device] fn scan < T : Float , const N : usize > ( t : & mut Tile < T > , best : & mut ( T , usize ) ) -> bool {
        for i in ( 0 .. N ) . rev ( ) { if t [ [ i , 0 ] ] > best . 0 { * best = ( t [ [ i , 1 ] ] , i ) ; return true ; } }
        false
    }
    #[kernel(types(T=[f16]),config(B=4))] fn k < T : Float , const B : usize > (
        #[shape( m , n )] x : & Tensor < T > , #[shape( m + 1 )] y : & mut Tensor < f32 > , s : u8 ,
    ) {
        assert! ( m > 0 , \"{n}\" ) ;
        for [ p , q ] in grid ( [ m . div_ceil ( B ) , 2 ] ) . swizzle ( 2 ) {
            let ( mut a , mut c , mut r ) = ( shared ( [ B , twice ( B ) ] ) , fragment ( [ B ; 2 ] ) , fragment ( [ B ] ) ) ;
            let mut best = ( T :: ZERO , 0 ) ;
            for step in pipelined ( q ..= n , 2 ) {
                copy ( x . at ( [ p , step ] ) . pad ( best . 0 ) , & mut a ) ;
                gemm ( & a , a . t ( ) , & mut c ) ;
                while ! scan :: < T , B > ( & mut a , & mut best ) && s << 1 != 0 { continue ; }
            }
            reduce_max ( & c , & mut r , 1 ) ;
            for [ i ] in parallel ( [ n ] ) {
                let mut v ;
                v = match ( s , i ) { ( 0 | 1 , _ ) => TABLE [ i ] , ( w , 2 .. ) => w as f32 , _ => r [ [ i ] ] } ;
                for part in & mut [ 1.0 , v ] { v += * part ; }
                y . atomic_add ( [ i ] , v * i4x2 :: from_bits ( s ) . lane ( i ) . cast :: < f32 > ( ) ) ;
                println! ( \"{}\" , best . 1 ) ;
            }
        }
    }";

#[test]
fn a_damaged_kernel_gives_an_error_or_valid_ir() {
    let tokens: Vec<&str> = SOURCE.split_whitespace().collect();
    lower(SOURCE).unwrap();
    let is_word = |token: &&str| token.starts_with(char::is_alphanumeric) && !token.contains('(');
    let extra = [
        "()", "[]", "{}", "(s,)", "[s]", "&mut s", "&mut a", "_", "break", "return", "{}", "(0..2)",
    ];
    let words: Vec<&str> = tokens
        .iter()
        .copied()
        .filter(is_word)
        .chain(extra)
        .collect();
    let mut state = 1u64;
    let mut below = |bound: usize| {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (state >> 33) as usize % bound
    };
    let mut accepted = 0;
    for _ in 0..300 {
        let mut mutant = tokens.clone();
        let at = std::iter::repeat_with(|| below(tokens.len())).find(|&at| is_word(&tokens[at]));
        mutant[at.unwrap()] = words[below(words.len())];
        let source = mutant.join(" ");
        // `lower` panics on invalid IR, as the front end would on a case it had missed.
        let outcome = std::panic::catch_unwind(|| lower(&source).is_ok());
        accepted += usize::from(outcome.unwrap_or_else(|_| panic!("in {source}")));
    }
    assert!((1..300).contains(&accepted), "{accepted} were accepted");
}
