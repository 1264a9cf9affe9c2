"""The words that desks use, as plain tables. All are in lower case, without punctuation."""

KINDS = {"call": "call", "c": "call", "put": "put", "p": "put"}
# A frame's 1.0 and 0.0 lose their points.
FLAGS = {
    **dict.fromkeys(("yes", "y", "1", "10"), "true"),
    **dict.fromkeys(("no", "n", "0", "00"), "false"),
}
GAPS = ("none", "null", "na", "nan", "")  # In a list that may have entries of None.
# Other words for the names that a column may hold.
SYNONYMS = {
    "kind": KINDS,
    "side": {
        **dict.fromkeys(("b", "bought", "long", "l"), "buy"),
        **dict.fromkeys(("s", "sold", "short"), "sell"),
    },
    "frequency": {"d": "daily", "businessdaily": "daily", "w": "weekly", "m": "monthly"},
    "model": {"black76": "black"},
    "contract": {"autocall": "autocallable"},
    "average": {"maximum": "max", "minimum": "min"},
    "basket": {"worstof": "worst", "bestof": "best"},
    "knock": {"knockout": "out", "ko": "out", "knockin": "in", "ki": "in"},
    **dict.fromkeys(("memory", "knocked_in"), FLAGS),
}

# Names that can mean only one thing. They are read unless the argument has a column of its own.
ALIASES = {
    "strike": ("strikeprice", "exerciseprice"),
    "maturity": ("expiry", "expiration", "maturitydate", "expirydate", "expirationdate"),
    "fixings": ("fixingdates", "fixingtimes", "averagingdates", "nfixings", "numfixings"),
    "kind": ("callput", "putcall", "callorput"),
    "spot": ("spotprice",),
    "forward": ("forwardprice", "futuresprice", "futureprice"),
    "vol": ("volatility", "impliedvol", "impliedvolatility"),
    "rate": ("interestrate", "riskfreerate", "riskfree", "domesticrate", "discountrate"),
    "dividend": ("divyield", "dividendyield", "foreignrate"),
    "lower": ("barrierlower", "lowerbarrier", "downbarrier"),
    "upper": ("barrierupper", "upperbarrier", "upbarrier"),
    "knock": ("barrierknock",),
    "monitoring": ("barriermonitoring", "monitoringdates"),
    "rebate": ("barrierrebate",),
    "quantity": ("qty",),
    "side": ("buysell", "longshort"),
    "averaging_start": ("averagingstartdate", "averagestart", "averagestartdate"),
    "averaging_end": ("averagingenddate", "averageend", "averageenddate"),
    "past_sum": ("runningaccumulator", "runningsum"),
    "past_average": ("runningaverage",),
    "expiry": ("expiration", "expirydate", "expirationdate"),
}

# Names that may or may not be an argument's. If its own column is absent, the book is refused.
OTHER_NAMES = {
    "rate": ("r", "rfr"),
    "dividend": ("q", "div", "foreignrate"),
    "correlation": ("corr", "correl"),
}

# At these sizes a figure without a % sign was surely meant to have one.
MEANT_AS_PERCENT = {
    "vol": 4.0,
    "vol0": 4.0,
    "quanto_vol": 4.0,
    "rate": 1.0,
    "dividend": 1.0,
    "quanto_rate": 1.0,
}

# How a warning states a default whose value would not explain itself.
DEFAULTS_IN_WORDS = {"weights": "equal", "past_fixings": "none"}

# The tables below judge an unread column, in this order. Each entry is a string of words.

# 1. A name that ends in one of these words is a label, whatever else it says: `rates_desk`.
LABEL_ENDINGS = """
    id ids uuid ref desk trader book portfolio account counterparty client broker owner user
    comment comments note notes remark remarks source
"""

# 2. A name that contains one of these stems may state a term: `AveragingDates`, `knockin`.
TERM_STEMS = {
    "averaging": "averag avg asian fixing observ accumul accru running reset sampling geometric",
    "schedule": "schedul frequen calendar holiday window period daycount tenor",
    "dates": "startdate enddate expir maturit settle deliver payment paydate effective",
    "valuation": "valuation valuedate",
    "barriers": "barrier knock rebate trigger touch monitor autocall coupon lookback cliquet",
    "exercise": "exercis american bermud style payoff payout digital binary callput putcall",
    "strikes": "strike moneyness particip gearing leverage",
    "market": "forward future fwd spot volatil varian correl divid yield discount curve smile",
    "rates": "interest foreign domestic riskfree borrow carry quanto",
    "baskets": "basket weight spread worst",
    "size": "quantit notional nominal multipl amount position direction buysell longshort",
    "models": "model jump heston",
}

# 3. So may a name with one of these words, which are too short to look for inside others.
TERM_WORDS = {
    "averaging": "mean past fix fixed",
    "dates": "start end begin from until term days months years ttm dte",
    "barriers": "ko ki upper lower cap floor level",
    "exercise": "kind call put cp",
    "market": "vol vols iv corr div divs skew",
    "rates": "rate rates rd rf repo fx",
    "size": "qty size lots units contracts volume side buy sell long short",
}

# 4. A name made of these words alone, or of those of 1, is ordinary: `TradeDate`, `market_price`.
ORDINARY_WORDS = """
    trade deal order ticket booking booked entry created updated modified by at on date timestamp
    name code number num no nr key row line seq index idx unnamed version label tag status
    description text cpty customer entity sales team group region country city sector strategy
    ticker symbol isin cusip ric underlying asset exchange venue currency ccy scenario case
    price premium value market mtm mark pv npv pnl bid ask mid quote fee cost centre center
    reference expected published accuracy tolerance error stderr bias converged seed
    tradetime bookingtime lastupdated lastmodified lastprice
    delta gamma vega theta rho fastcas
"""

# 5. Any other column may state a term if it holds numbers, dates or flags, or one of these words.
TERM_VALUES = {
    "averaging": "asian average averaging arithmetic geometric apo tapo daily weekly monthly",
    "barriers": "barrier knock knockin knockout ko ki upin upout downin downout touch",
    "exercise": "american bermudan put puts digital binary",
    "products": "lookback autocall autocallable cliquet quanto compo worst best rainbow chooser",
    "strategies": "straddle strangle collar butterfly swap swaption",
    "models": "heston sabr bachelier black76 merton bates",
    "size": "buy sell bought sold long short",
}
FLAG_VALUES = "true false yes no y n"
