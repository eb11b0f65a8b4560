/** Direct messages, gift wraps, the seals and rumours that should never have left a wrap, and invites to a group. */
export const ADDRESSED_KINDS = [4, 13, 14, 15, 1059, 9009]

/** Drafts of any event with their checkpoints (NIP-37), of articles and of listings. Whom they mention is no party. */
const DRAFT_KINDS = [1234, 30_024, 30_403, 31_234]

/** The one list of kinds that are not for strangers, wherever they were found. */
export const PRIVATE_KINDS = [...ADDRESSED_KINDS, ...DRAFT_KINDS]
