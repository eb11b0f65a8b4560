import { npubEncode } from 'nostr-tools/nip19'

/** The person's place on the status page, with a version of a list chosen if one is given. */
export function versionLink(pageUrl: string, pubkey: string, version?: string): string {
  return `${pageUrl}#/backup?person=${npubEncode(pubkey)}${version ? `&version=${version}` : ''}`
}

/** Only a list's author can sign it anew, so the bot can do no more than point the way. */
export function howToBringBack(pageUrl: string | undefined, pubkey: string, version: string): string {
  return pageUrl
    ? `To put it back, sign it anew at ${versionLink(pageUrl, pubkey, version)}`
    : `To put it back, sign it anew on my status page. It has no public address, so ask my operator for it, and add ${versionLink('', pubkey, version)}`
}
