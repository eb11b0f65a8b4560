// The English that the chat knows. Each pattern is tried on the start of a message, in any case.

/** They change nothing of what is asked. */
export const GREETING = /^(?:hi|hello|hey|hiya|yo|gm|good (?:morning|afternoon|evening|day))(?: there| bot)?\b/i
export const COURTESY_BEFORE = /^(?:please|pls|plz|kindly|ok|okay|so|now|just|dear bot|bot)\b/i
export const COURTESY_AFTER = /\b(?:please|pls|plz|thanks|thank you|thx|for me|now)$/i

/** What follows is most likely wanted, but may only be asked about. */
export const WISH =
  /^(?:(?:can|could|would|will) (?:you|u)|i(?: would|'d)? (?:want|need|like)(?: you)?(?: to| an?)?|let's|(?:do|make|run|start) an?|help me(?: to)?)\b(?= .)/i

/** Whole messages that ask for no job. */
export const REMARKS = {
  help: /^(?:\/?(?:help|start|commands|menu|info|about)|help me|what (?:can|do) you do|who are you|how does (?:this|it) work)$/i,
  yes: /^(?:y|yes|yeah|yep|yup|sure|ok|okay|confirm|go|go ahead|do it|yes,? (?:do it|go ahead))$/i,
  no: /^(?:n|no|nope|cancel|stop|don't|never ?mind)$/i,
  thanks:
    /^(?:(?:great|cool|nice|perfect|awesome|ok|okay),? )?(?:thanks?(?: you| a lot)?|thx|ty|cheers|great|cool|nice|perfect)$/i,
}

const FOLLOWS = '(?:follow(?:ing)? ?lists?|follows|following|contacts?(?: lists?)?)'
const GET_BACK = '(?:recover|restore|get back|bring back|i (?:have )?lost)(?: all)? my'
const STATE = '(?:up|down|online|offline|working|alive|dead|ok)'

const starting = (pattern: string): RegExp => new RegExp(`^(?:${pattern})(?![\\w@./-])`, 'i')

/** Other words for a command. The first that matches is put in the place of what it matched. */
export const PHRASES: [RegExp, string][] = [
  [
    starting(String.raw`(?:stop|end|cancel) (?:backing(?: \w+){0,2} up|(?:my |the )?(?:standing )?backups?)`),
    'backup keep=false',
  ],
  [
    starting(String.raw`back ?up keep(?!=)|keep backing(?: \w+){0,2} up|keep(?: \w+){1,2} backed up`),
    'backup keep=true',
  ],
  [starting(String.raw`back[ -]up|back(?: \w+){1,3} up|save(?= .)|archive(?= .)`), 'backup'],
  [starting(`${GET_BACK} ${FOLLOWS}|my ${FOLLOWS} (?:is|are|was|were|got) (?:gone|wiped|empty|lost)`), 'recover'],
  [starting(`${GET_BACK} profile`), 'recover kind=0'],
  [starting(`${GET_BACK} relay list`), 'recover kind=10002'],
  [starting(`${GET_BACK} mute list`), 'recover kind=10000'],
  [
    starting(
      String.raw`(?:put|bring|get)(?: \w+){0,3} back|re-?publish|re-?broadcast|recover(?=(?: all)? my (?:notes|posts))`,
    ),
    'restore',
  ],
  [starting('stop (?:watching|monitoring|(?:the |my )?alerts)'), 'unwatch'],
  [starting('monitor|keep an eye on|(?:alert|tell|notify) me (?:if|when)'), 'watch'],
  [starting(`(?:is|are) (.+) ${STATE}`), 'check $1'],
  [starting('test(?= .)|ping(?= .)|status of'), 'check'],
  [starting("what(?: is|'s) wrong with"), 'audit'],
  [starting('(?:find|recommend|suggest)(?: me)?(?: an?| some)?(?: good)? relays?'), 'find'],
  [starting('list(?: the| all)? monitors'), 'list-monitors'],
  [starting('(?:search|look) for|look up|who is(?= .)|find(?= [^=]+$)'), 'search'],
]

/** Words of a sentence that stand around a command's inputs, and say nothing that the job does not assume. */
export const FILLERS = new Set(
  `a all an and are at data down events everything for goes if is it me mine my myself nostr notes account of offline on
  online posts relay relays stuff that the this to up whether working works`.split(/\s+/),
)
